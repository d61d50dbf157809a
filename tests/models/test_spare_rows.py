"""Predictions for near numbers of rows share a program, and no other axis is taken for rows."""

import jax
import numpy as np
import pytest
from support import traces

import mdjax as md


def test_near_numbers_of_rows_share_a_program():
    for n in (33, 50, 64):
        rates, y = np.linspace(1, 2, n), np.linspace(0.1, 3, n)
        laws = md.PH([1.0], -rates[:, None, None])
        with traces() as names:
            found = laws.log_survival(y), laws.quantile(np.array([[0.5], [0.9]])), laws[0].cdf(y)
        assert n == 33 or not {"_method", "_summary"} & set(names)
        expected = -rates * y, np.log([[2], [10]]) / rates, -np.expm1(-y)
        for x, right in zip(found, expected, strict=True):
            assert isinstance(x, jax.Array)
            np.testing.assert_allclose(x, right, rtol=1e-12, strict=True)


class Steps(md.transforms.Transform):
    """A rate that is the sum of its entries."""

    parts: jax.Array

    def to_time(self, y):
        return self.parts.sum() * y

    def log_intensity(self, y):
        return jax.numpy.log(self.parts.sum()) + 0 * y


@pytest.mark.parametrize("rates", [np.ones(()), np.arange(1.0, 6)])
def test_an_array_of_parameters_as_long_as_the_rows(rates):
    law = md.IPH(md.PH([1.0], -rates[..., None, None]), Steps(jax.numpy.ones(5)))
    y = np.arange(1.0, 6)
    np.testing.assert_allclose(law.log_survival(y), -5 * rates * y, rtol=1e-12)


def test_shapes_that_do_not_fit_are_named_as_they_were_given():
    laws = md.PH([1.0], -np.ones((5, 1, 1)))
    for n in (7, 8):
        with pytest.raises(ValueError, match=rf"q has \({n},\), model has \(5,\)"):
            laws.quantile(np.full(n, 0.5))
