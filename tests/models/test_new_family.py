"""A family that is written in one class gets everything else from its description."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import mdjax as md
from mdjax._arrays import argument, replace
from mdjax.functional.law import Law
from mdjax.linalg.chain import Chain
from mdjax.models.base.univariate import Univariate
from mdjax.parameters.description import Numbers


class Lindley(Univariate):
    """The density ``rate^2 (1 + y) exp(-rate y) / (1 + rate)``: one or two phases in series."""

    rate: jax.Array

    def __init__(self, rate):
        self.rate = argument("rate", rate)

    def _law(self):
        rate = self.rate[..., None]
        alpha = jnp.concatenate([jnp.ones_like(rate), rate], -1) / (1 + rate)
        S, exits = (rate[..., None] * jnp.array(x) for x in ([[-1, 1], [0, -1]], [[0], [1]]))
        return Law(alpha, jnp.zeros_like(self.rate), (Chain(S, exits, "uniformization"),))

    def _parameters(self):
        return {"rate": Numbers(self.rate, "positive")}

    def _with(self, values):
        return replace(self, rate=values["rate"])


Y = np.random.default_rng(0).gamma(1.4, 5.0, 50)
BEST = (1 - Y.mean() + np.sqrt((Y.mean() - 1) ** 2 + 8 * Y.mean())) / (2 * Y.mean())


@pytest.fixture(scope="module")
def result():
    return md.fit(Lindley(1.0), Y)


def cdf(y, rate):
    return 1 - (1 + rate * y / (1 + rate)) * np.exp(-rate * y)


def test_it_fits(result):
    assert result.converged and result.num_parameters == 1
    assert result.model.rate == pytest.approx(BEST, rel=1e-6)
    error = (len(Y) * (2 / BEST**2 - 1 / (1 + BEST) ** 2)) ** -0.5
    assert result.coefficients().standard_error["rate"] == pytest.approx(error, rel=1e-5)
    assert "Lindley, 2 phases" in result.summary()


def test_it_prints():
    assert repr(Lindley(3.0)).splitlines() == [
        "Lindley with 2 phases",
        "rate: 3",
        "  phase  alpha  to 0  to 1  exit",
        "      0   0.25    -3     3     .",
        "      1   0.75     .    -3     3",
    ]
    assert "batch shape (2,)" in Lindley([1.0, 3.0])._repr_html_()


def test_it_plots():
    texts = {text.get_text() for text in md.plot.phases(Lindley(3.0)).texts}
    assert {"0.25", "0.75", "mean 0.33"} <= texts
    x, height = md.plot.survival(Lindley(3.0)).lines[0].get_data()
    np.testing.assert_allclose(height, 1 - cdf(x, 3.0), rtol=1e-6)


def test_it_saves(result, tmp_path):
    md.save(result, tmp_path / "fit.json")
    loaded = md.load(tmp_path / "fit.json")
    assert type(loaded.model) is Lindley and loaded.model.rate == result.model.rate


def test_it_samples():
    assert stats.kstest(Lindley(0.4).sample(0, 4000), cdf, (0.4,)).pvalue > 0.01


def test_it_has_a_prior_and_a_numpyro_distribution():
    with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        drawn = md.numpyro.sample_model("law", Lindley(1.0))
    rate = sites["law.rate"]["value"]
    density = rate**2 * 3 * np.exp(-2 * rate) / (1 + rate)
    assert md.numpyro.MatrixDistribution(drawn).log_prob(2.0) == pytest.approx(np.log(density))
