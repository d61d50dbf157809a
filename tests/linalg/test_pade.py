import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from mdjax.linalg.pade import expm, pade_step


def exact(A):
    with mpmath.workdps(60):
        return np.array(mpmath.expm(mpmath.matrix(np.asarray(A).tolist())).tolist(), dtype=float)


def test_a_tiny_entry_of_a_reducible_matrix():
    A = [[-247.044225955, 0], [6283.1853, -6283.1853]]
    assert_allclose(expm(A)[0, 0], 5.129273793e-108, rtol=1e-9)
    assert_allclose(expm(A), exact(A), rtol=1e-12)


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        ([[0, 0], [0, 0]], np.eye(2)),
        ([[0, -3], [3, 0]], [[np.cos(3), -np.sin(3)], [np.sin(3), np.cos(3)]]),
        ([[1, 1e200], [0, -1]], [[np.e, 1e200 * np.sinh(1)], [0, 1 / np.e]]),
        ([[-1e300, 1e300], [0, -1]], [[0, 1 / np.e], [0, 1 / np.e]]),
        ([[-1.5e308, 0], [1.5e308, 0]], [[0, 0], [1, 1]]),
        ([[1e5, 0], [-1, 1]], [[np.inf, 0], [-np.inf, np.e]]),
    ],
)
def test_closed_forms_at_any_norm(A, expected):
    assert_allclose(expm(A), expected, rtol=1e-13)


def test_a_batch_of_mixed_norms_with_one_bad_member():
    scales = np.array([[1e-9, 0.1, 1], [5, 30, 1]])[..., None, None]
    A = np.random.default_rng(0).normal(size=(2, 3, 5, 5)) * scales
    A[1, 2, 0, 0] = np.nan
    found = np.asarray(expm(A)).reshape(6, 5, 5)
    assert np.isnan(found[5]).all()
    for matrix, result in zip(A.reshape(6, 5, 5)[:5], found, strict=False):
        expected = exact(matrix)
        assert_allclose(result, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


def test_derivatives_at_a_zero_entry_and_a_repeated_eigenvalue():
    A = np.array([[-9.0, 0.0], [20.0, -9.0]])
    E = np.array([[0.3, 1.0], [-0.5, 0.2]])
    # The blocks of this exponential are the Taylor coefficients of exp(A + t E).
    series = exact(np.kron(np.eye(3), A) + np.kron(np.eye(3, k=1), E))

    def along(t):
        return expm(A + t * E).sum()

    first, second = jax.jit(lambda t: jax.jvp(jax.grad(along), (t,), (1.0,)))(0.0)
    assert_allclose(first, series[:2, 2:4].sum(), rtol=1e-12)
    assert_allclose(second, 2 * series[:2, 4:].sum(), rtol=1e-12)


def test_gradients_in_a_batch_do_not_feel_each_other():
    A = np.array([[[400.0, 1.0], [0.0, 2.0]], [[-1e6, 1e6], [0.0, -1.0]]])
    found = jax.jit(jax.vmap(jax.grad(lambda A: expm(A).sum())))(A)
    expected = scipy.linalg.expm_frechet(A[0].T, np.ones((2, 2)), compute_expm=False)
    assert_allclose(found[0], expected, rtol=1e-10)
    assert np.isfinite(found).all()


def test_float32_stays_float32():
    A = np.array([[-1e6, 1e6], [0, -2]], dtype=np.float32)
    assert expm(A).dtype == jnp.float32
    assert_allclose(expm(A), exact(A), rtol=1e-5)


def test_the_bare_step():
    A = np.array([[-2.0, 0, 0], [1.9, -2, 0.1], [0, 1, -1.5]])
    assert_allclose(jax.jit(pade_step)(A), exact(A), rtol=1e-14)


@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        ([1.0, 2.0], ValueError, "square"),
        (np.ones((2, 3)), ValueError, "square"),
        ([[1, 2], [3]], ValueError, "differ in length"),
        ([[1j]], TypeError, "real"),
        ([["1"]], TypeError, "real"),
    ],
)
def test_bad_matrices(A, error, message):
    with pytest.raises(error, match=message):
        expm(A)
