"""How models print."""

import jax
import numpy as np
import pytest
from families import BUILDERS, build

import mdjax as md

EXPECTED = """\
ProportionalIntensities
link: exp
coefficients: [0.5, -2]
base: IPH with 2 phases, expm='pade'
transform: Pareto(beta=1.5)
atom at zero: 0.25
  phase  alpha  to 0  to 1  exit
      0   0.75    -3     1     2
      1      .     .  -0.5   0.5"""


def test_text():
    ph = md.PH([0.75, 0.0], [[-3.0, 1.0], [0.0, -0.5]], expm="pade")
    assert (
        repr(md.ProportionalIntensities(md.IPH(ph, md.transforms.Pareto(1.5)), [0.5, -2]))
        == EXPECTED
    )


@pytest.mark.parametrize("name", BUILDERS)
def test_every_family(name):
    model = build(name)
    assert str(model).startswith(f"{name} with 2") and " 0.6 " in str(model)
    assert "<td>0.6</td>" in model._repr_html_()
    assert "batch shape (3,)" in repr(build(name, np.full((3, 2), 0.5)))


def test_a_gate_replaces_alpha():
    text = repr(md.MixtureOfExperts(build("PH"), [[0.25, 7.0]]))
    assert "alpha" not in text and "      1       0.25   7" in text


def test_a_large_model_stays_short():
    lines = repr(md.PH.init(200)).splitlines()
    assert len(lines) == 11 and max(map(len, lines)) < 110 and lines[-1].split()[0] == "199"


def test_names_are_escaped():
    def link(x):
        return x

    link.__name__ = "<script>"
    page = md.ProportionalIntensities(build("PH"), link=link)._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page


def test_tracers_and_placeholders_print():
    model, seen = build("IPH"), []
    jax.make_jaxpr(lambda traced: seen.extend([repr(traced), repr(model)]))(model)
    assert "f64[2,2]" in seen[0] and seen[1] == repr(model)
    for filler in (None, True, 0, "text"):
        assert jax.tree.map(lambda _, x=filler: x, model)._repr_html_().startswith("<pre>IPH(")
    assert repr(jax.eval_shape(lambda: model)).startswith("IPH(")
