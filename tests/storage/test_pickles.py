"""Pickles of models that release 0.1 wrote, each with its text and its leaves as they were."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import ROOT

PATH = ROOT / "tests" / "saved" / "models-0.1.pickle"


def test_they_print_and_flatten_as_they_did():
    models = pickle.loads(PATH.read_bytes())
    for model, text, leaves in models.values():
        assert repr(model) == text
        assert [np.asarray(x).tolist() for x in jax.tree.leaves(model)] == leaves
        assert repr(pickle.loads(pickle.dumps(model))) == text
    np.testing.assert_allclose(
        models["regression"][0].given([[1.0], [2.0]]).cdf(0.5), models["given"][0].cdf(0.5)
    )


@pytest.mark.parametrize("module", ["mdjax.models.ph", "mdjax.models.base"])
def test_they_load_before_mdjax_is_imported(module):
    program = f"__import__({module!r}); import pickle; pickle.load(open({str(PATH)!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", program], check=True)
