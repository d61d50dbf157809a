"""Sums, extremes, mixtures, compound sums and reward transforms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from univariate import COUNTS, FUNCTIONALS, POINTS, close, general, stiff_cycle, with_atom

import mdjax as md
from mdjax.functional.reward_transform import continuous_rewards
from mdjax.transforms import GEV, Pareto, Weibull

FAMILIES = pytest.mark.parametrize("family", ["PH", "DPH"])


def dense(model, points):
    """The density and the CDF from SciPy's matrix functions, which cost no compilation."""
    alpha, S = np.asarray(model.alpha), np.asarray(model.S)
    discrete = isinstance(model, md.DPH)
    power = np.linalg.matrix_power if discrete else lambda S, t: linalg.expm(S * t)
    density = [alpha @ power(S, t - discrete) @ (discrete - S.sum(1)) for t in points]
    return np.array(density), np.array([1 - (alpha @ power(S, t)).sum() for t in points])


def generating(model, x):
    """The Laplace transform, or the generating function of a count."""
    alpha, S, eye = np.asarray(model.alpha), np.asarray(model.S), np.eye(len(model.S))
    if isinstance(model, md.DPH):
        return 1 - alpha.sum() + x * alpha @ np.linalg.solve(eye - x * S, 1 - S.sum(1))
    return 1 - alpha.sum() - alpha @ np.linalg.solve(x * eye - S, S.sum(1))


def operands(family):
    other = general(family, "other")
    return with_atom(family), type(other)(0.9 * other.alpha, other.S)


@pytest.mark.parametrize(("family", "points"), [("PH", POINTS), ("DPH", COUNTS)])
def test_reference(family, points):
    a, b = general(family), general(family, "other")
    build = {
        "sum": lambda: a + b,
        "minimum": lambda: md.minimum(a, b),
        "maximum": lambda: md.maximum(a, b),
        "mixture_0.3": lambda: md.mixture([a, b], [0.3, 0.7]),
        "compound_with_DPH": lambda: md.compound(general("DPH"), a),
        "rewards_2_1_0.5": lambda: a.reward([2, 1, 0.5]),
        "rewards_2_0_0.5": lambda: a.reward([2, 0, 0.5]),
    }
    for name, expected in FUNCTIONALS[family]["prob_of"].items():
        result = build[name]()
        close(dense(result, points)[0], expected, 1e-9, 1e-15)
        # An ordinary result is what the constructor would build.
        rebuilt = type(result)(result.alpha, result.S)
        assert jax.tree.structure(result) == jax.tree.structure(rebuilt), name


@FAMILIES
def test_sums_and_mixtures_with_atoms(family):
    (a, b), count = operands(family), with_atom("DPH")
    for x in (0.2, 0.9):
        close(generating(sum([a, b]), x), generating(a, x) * generating(b, x))
        mixed = md.mixture([a, b], [0.3, 0.7])
        close(generating(mixed, x), 0.3 * generating(a, x) + 0.7 * generating(b, x))
        close(generating(md.compound(count, a), x), generating(count, generating(a, x)))


@FAMILIES
@pytest.mark.parametrize("k", [1, 2, 3])
def test_order_statistics_with_atoms(family, k):
    a, b = operands(family)
    cdfs = np.array([dense(model, [1, 2, 6])[1] for model in (a, b, b)])
    expected = sum(
        np.where(np.array(over)[:, None], cdfs, 1 - cdfs).prod(0)
        for over in itertools.product([False, True], repeat=3)
        if sum(over) >= k
    )
    result = md.order_statistic([a, b, b], k)
    close(dense(result, [1, 2, 6])[1], expected)
    assert len(jax.tree.leaves(result)) == 2


def test_scaling():
    a = with_atom()
    for scaled in (3 * a, a * 3, np.float64(3) * a, jnp.array(3.0) * a):
        close(generating(scaled, 0.5), generating(a, 1.5))
    close((np.array([1.0, 2.0]) * a).S, [a.S, a.S / 2])
    tied = 2 * md.PH.init(3, "erlang")
    assert md.to_unconstrained(tied)[0].size == 1


@pytest.mark.parametrize(
    ("family", "r"), [("PH", [2, 0, 0.5]), ("DPH", [2, 0, 3]), ("DPH", [0] * 3)]
)
def test_rewards(family, r):
    model, x, r = with_atom(family), 0.6, np.array(r, float)
    alpha, S, s = map(np.asarray, (model.alpha, model.S, model.exit_vector))
    if family == "PH":
        expected = 0.3 + alpha @ np.linalg.solve(x * np.diag(r) - S, s)
    else:
        expected = 0.3 + alpha @ np.linalg.solve(np.diag(x**-r) - S, s)
    close(generating(model.reward(r), x), expected)
    size = 7 if family == "DPH" else None
    traced = jax.jit(lambda r: model.reward(r, max_phases=size))
    close(generating(traced(r), x), expected)
    assert np.isnan(generating(traced(-1 - r), x))
    if size:
        assert np.isnan(traced(r + 3).alpha).all()


def test_rewards_near_zero_have_gradients():
    model = general()

    @jax.jit
    @jax.grad
    def mean(r):
        alpha, _, chain = continuous_rewards(
            model.alpha, model._law().atom, *model._law().chains, r
        )
        return alpha @ chain.occupation().sum(1)

    occupied = model.alpha @ np.linalg.inv(-model.S)
    # Towards zero, the derivative in the logarithm of a reward keeps its absolute accuracy.
    for r in jnp.array([[1, 1e-6, 2], [1, 1e-14, 2]]):
        close(r * mean(r), r * occupied, atol=1e-14)
    close(mean(jnp.array([1.0, 0, 2])), occupied * np.array([1, 0, 1]))


def test_slow_exits_and_small_atoms_survive():
    slow = 1e-9
    cycle = md.PH([1, 0], [[-1e9, 1e9], [1e9, -1.001e9]])
    # The exits of the count, times those of the summand, are far below the rounding of S.
    total = md.compound(md.DPH([1.0], [[1 - 2.0**-45]]), cycle)
    close(total.mean(), 2.0**45 * 2.001e-6)
    close((0.1 * stiff_cycle()).mean(), 0.1 * stiff_cycle().mean(), 1e-14)
    close(md.minimum(md.PH([1.0], [[-slow]]), cycle).exit_vector[0], slow)
    rare = md.PH([1 - 2.0**-40], [[-1.0]])
    close((rare + rare).laplace(np.inf), 2.0**-80)


def test_the_back_end_is_kept():
    plain, chosen = general(), md.PH(general().alpha, general().S, expm="pade")
    results = [plain + chosen, chosen + plain, 2 * chosen, chosen.reward([2, 1, 0.5])]
    assert {model.expm for model in results} == {"pade"}


def test_batch_axes():
    a, b = operands("PH")
    batch, count = np.array([1.0, 2.0]) * a, with_atom("DPH")
    for operation in (lambda m: m + b, lambda m: md.maximum(m, b), lambda m: md.compound(count, m)):
        close(operation(batch).S[1], operation(2 * a).S)
    close(md.mixture([a, b], [[1, 0], [0.3, 0.7]]).alpha[1], md.mixture([a, b], [0.3, 0.7]).alpha)


def test_results_are_differentiable():
    def ours(x):
        a, b = md.PH(jnp.ones(1), -x[:1, None]), md.PH(x[2:3], -x[1:2, None])
        count = md.DPH(jnp.ones(1), x[3:, None])
        results = a + b, x[2] * a, md.maximum(a, b), md.compound(count, b)
        mixed = md.mixture([a, b], jnp.stack([x[3], 1 - x[3]]))
        return jnp.stack([model.mean() for model in (*results, mixed)])

    def exact(x):
        a, b = 1 / x[0], x[2] / x[1]
        largest = a + b - x[2] / (x[0] + x[1])
        return jnp.stack([a + b, x[2] * a, largest, b / (1 - x[3]), x[3] * a + (1 - x[3]) * b])

    x = jnp.array([1.0, 3.0, 0.8, 0.4])
    close(jax.jit(jax.jacrev(ours))(x), jax.jit(jax.jacrev(exact))(x), atol=1e-14)


@pytest.mark.parametrize("transform", [Weibull(2.0), GEV(0, 1, 0.2)], ids=["rising", "falling"])
def test_models_with_one_transform(transform):
    a, b = md.IPH(general(), transform), md.IPH(general("PH", "other"), transform)

    def cdf(model):
        below = dense(model.ph, np.asarray(model.transform.to_time(jnp.array(POINTS))))[1]
        return below if transform.increasing else 1 - below

    close(cdf(md.maximum(a, b)), cdf(a) * cdf(b), 1e-8)
    close(cdf(md.minimum(a, b)), 1 - (1 - cdf(a)) * (1 - cdf(b)), 1e-8)
    close(cdf(md.mixture([a, b], [0.3, 0.7])), 0.3 * cdf(a) + 0.7 * cdf(b), 1e-8)


def test_traced_transforms_that_differ_give_nan():
    ph = md.PH([1.0], [[-1.0]])
    beta = jax.jit(
        lambda x, y: md.minimum(md.IPH(ph, Pareto(x)), md.IPH(ph, Pareto(y))).transform.beta
    )
    close([beta(2.0, 2.0), beta(2.0, 3.0)], [2, np.nan])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a, n: a + n, TypeError, "only to a PH, got DPH"),
        (lambda a, n: a + 1, TypeError, "got int"),
        (lambda a, n: 2 * n, TypeError, "use reward"),
        (lambda a, n: 0 * a, ValueError, "positive"),
        (lambda a, n: md.minimum(a, n), TypeError, "PH and DPH"),
        (lambda a, n: md.compound(a, n), TypeError, "count must be"),
        (lambda a, n: md.mixture([], []), ValueError, "empty"),
        (lambda a, n: md.mixture([a, a], [1]), ValueError, "2 models"),
        (lambda a, n: md.mixture([a, a], [1, 1]), ValueError, "sum of weights is 2"),
        (lambda a, n: md.mixture([a, a], [2, -1]), ValueError, r"weights\[1\]"),
        (lambda a, n: md.order_statistic([a, a], 0), ValueError, "at least 1"),
        (lambda a, n: md.order_statistic([a, a], 3), ValueError, "number of models, 2"),
        (lambda a, n: md.order_statistic([a] * 20, 20), ValueError, "1,099,511,627,775 phases"),
        (lambda a, n: md.maximum(*[md.PH.init(40)] * 2), ValueError, "1,680 phases"),
        (lambda a, n: md.compound(md.DPH.init(40), md.PH.init(40)), ValueError, "1,600 phases"),
        (lambda a, n: a.reward([1, -1, 0]), ValueError, r"r\[1\] is -1"),
        (lambda a, n: a.reward([1, 1]), ValueError, "each of 3 phases"),
        (lambda a, n: n.reward([1, 0.5, 0]), ValueError, "whole numbers"),
        (lambda a, n: n.reward([10**9, 0, 0]), ValueError, "1,000,000,000 phases"),
        (lambda a, n: jax.jit(md.DPH.reward)(n, jnp.ones(3)), TypeError, "max_phases"),
        (
            lambda a, n: md.minimum(md.IPH(a, Pareto(1)), md.IPH(a, Pareto(2))),
            ValueError,
            "same transform",
        ),
        (
            lambda a, n: md.maximum(md.IPH(a, Pareto()), md.IPH(a, Weibull())),
            ValueError,
            "Pareto.*Weibull",
        ),
    ],
)
def test_bad_operands_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(general(), general("DPH"))
