"""`sample_model`, and the ways into and out of its sites."""

import equinox as eqx
import families
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import Predictive
from numpyro.infer.util import potential_energy
from scipy import stats

import mdjax as md
from mdjax.numpyro import MatrixDistribution, init_to_model, posterior_model, sample_model

KEY = jax.random.key(0)
COXIAN = md.PH.init(3, "coxian")
X = np.random.default_rng(0).normal([60.0, 0.0], [10.0, 0.01], (40, 2))
NESTED = md.ProportionalIntensities(md.MixtureOfExperts(md.IPH.init(2, "hyperexponential")))


def latent(trace):
    return {k: site for k, site in trace.items() if site["type"] == "sample"}


def started(start, template, **options):
    """The model that `init_to_model` leads to, and the values of its sites."""
    strategy = init_to_model(start)

    @jax.jit
    def run():
        with handlers.trace() as trace, handlers.substitute(substitute_fn=strategy):
            model = sample_model("m", template, **options)
        return model, {k: site["value"] for k, site in latent(trace).items()}

    return run()


def unconstrained_shapes(template, **options):
    shapes = {}

    def run():
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            sample_model("m", template, **options)
        for name, site in latent(trace).items():
            shapes[name] = biject_to(site["fn"].support).inverse_shape(site["fn"].shape())

    jax.eval_shape(run)
    return shapes


def assert_same(found, expected, rtol=1e-9):
    for name, p in jax.jit(type(expected)._parameters)(expected).items():
        np.testing.assert_allclose(
            jax.jit(type(found)._parameters)(found)[name].value, p.value, rtol, 1e-12
        )


HELD = {"S": np.array([[True, False], [True, False]]), "alpha": True}
TEMPLATES = {
    "atom": (md.PH([0.5, 0.3], families.FAST), None, 6),
    "held": (families.build("PH"), HELD, 2),
    "hyper-Erlang": (md.PH.hyper_erlang([1, 3]), None, 3),
    "discrete Erlang": (md.DPH.init(3, "erlang"), None, 1),
    "discrete without stays": (md.DPH([1.0, 0.0], [[0.0, 0.4], [0.3, 0.2]]), None, 3),
    "uneven rows": (md.PH([1, 0, 0], [[-3, 1, 1], [0, -2, 1], [0, 0, -1]]), None, 6),
    "GEV": (md.IPH.init(1, transform=md.transforms.GEV()), ["transform.mu"], 3),
    "BivIPH": (families.build("BivIPH"), None, 13),
    "MDPH": (families.build("MDPH"), None, 9),
    "nested": (
        md.ProportionalIntensities(md.MixtureOfExperts(NESTED.base.base, [[1, 2, 3]]), [0.1, 0.2]),
        {"coefficients": np.array([True, False])},
        7,
    ),
}


@pytest.mark.parametrize("name", TEMPLATES)
def test_sites_stand_for_exactly_the_free_parameters(name):
    template, fixed, free = TEMPLATES[name]
    shapes = unconstrained_shapes(template, fixed=fixed)
    assert sum(np.prod(shape, dtype=int) for shape in shapes.values()) == free
    model, sites = started(template, template, fixed=fixed, scale=50.0)
    assert_same(model, template)
    assert_same(posterior_model("m", template, sites, fixed=fixed), template)


def test_a_neural_gate_gets_a_prior_on_each_weight():
    template = md.MixtureOfExperts(md.PH.init(2, "gerlang"), eqx.nn.MLP(2, 2, 3, 1, key=KEY))
    shapes = unconstrained_shapes(template, covariates=X)
    assert sum(np.prod(shape) for shape in shapes.values()) == 2 + (6 + 3) + (6 + 2)


def test_the_ordered_prior_is_what_the_documentation_says():
    def model():
        sample_model("m", COXIAN, scale=1e6, ordered=True)

    draws = jax.jit(Predictive(model, num_samples=4000, parallel=True))(KEY)
    # A path has 1, 2 or 3 phases with equal chances, so 2 on average.
    logs, centre = np.asarray(draws["m.S.log_rates"]), np.log(2 / 1e6)
    assert (np.diff(logs) < 0).all()
    assert stats.kstest(logs.ravel(), stats.norm(centre, 2).cdf).pvalue > 1e-3
    posterior = posterior_model("m", COXIAN, draws)
    S, exits = np.asarray(posterior.S), np.asarray(posterior.exit_vector)
    np.testing.assert_allclose(draws["m.S"], S)
    np.testing.assert_allclose(-np.diagonal(S, 0, 1, 2), np.exp(logs))
    assert stats.kstest(exits[:, 0] / -S[:, 0, 0], stats.beta(1, 2).cdf).pvalue > 1e-3
    with handlers.trace() as trace, handlers.substitute(data={k: v[0] for k, v in draws.items()}):
        model()
    prior = trace["m.S.log_rates"]["fn"]
    expected = stats.norm(centre, 2).logpdf(logs[0]).sum() + np.log(6)
    np.testing.assert_allclose(prior.log_prob(logs[0]), expected)
    assert prior.log_prob(logs[0, ::-1]) == -np.inf


def test_priors_follow_the_units_of_the_data():
    @jax.jit
    def draw(scale, x):
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            laws = sample_model("m", NESTED, scale=scale, covariates=x, ordered=True).given(x)
        errors = []
        for site in latent(trace).values():
            to_value = biject_to(site["fn"].support)
            z = to_value.inv(site["value"])
            jacobian = jax.jacfwd(to_value)(z).reshape(-1, z.size)[: z.size]
            log_det = to_value.log_abs_det_jacobian(z, site["value"])
            errors += [log_det - jnp.log(jnp.abs(jnp.linalg.det(jacobian)))]
            size = jnp.where(site["value"] == 0, 1, site["value"])
            errors += [jnp.max(jnp.abs((to_value(z) - site["value"]) / size))]
        rates = laws.transform.to_time(scale)[:, None] * jnp.diagonal(laws.S)
        return laws.alpha, rates, jnp.array(errors)

    first, second = draw(1.0, X), draw(1e9, X * [1e-3, 1e5] + [0.1, -300])
    np.testing.assert_allclose(first[:2], second[:2], rtol=1e-7)
    np.testing.assert_allclose([first[2], second[2]], 0, atol=1e-8)


def test_a_plate_draws_a_model_for_each_group():
    template = md.IPH.init(2)

    @jax.jit
    def run():
        with handlers.seed(rng_seed=0), numpyro.plate("groups", 5):
            return sample_model("m", template)

    model = run()
    assert MatrixDistribution(model).batch_shape == (5,)
    assert len(set(model.transform.beta.tolist())) == len(set(model.S[:, 0, 0].tolist())) == 5


def test_the_template_may_be_built_inside_the_model():
    def run():
        with handlers.seed(rng_seed=0):
            return sample_model("m", md.PH.init(3, "coxian")).S

    assert jax.eval_shape(run).shape == (3, 3)


ACYCLIC = [0.2, 0.5, 0.3], np.array([[-0.3, 0.0, 0.1], [0.4, -0.9, 0.2], [0.0, 0.0, -0.5]])
STEPS = ACYCLIC[0], ACYCLIC[1] + np.eye(3)
CUMANI = md.PH([0.2, 0.5, 0.3], [[-1, 1, 0], [0, -2, 2], [0, 0, -3]])
SERIES = md.PH([1, 0, 0], [[-1, 1, 0], [0, -5, 5], [0, 0, -3]])


@pytest.mark.parametrize(
    ("start", "template", "sign"),
    [
        (md.PH(*ACYCLIC), COXIAN, 1),
        (md.PH(*ACYCLIC), CUMANI, -1),
        (md.DPH(*STEPS), md.DPH.init(3, "coxian"), 1),
        (SERIES, SERIES, 1),
    ],
)
def test_a_start_is_brought_to_the_ordered_form_of_the_same_law(start, template, sign):
    model, _ = started(start, template, ordered=True)
    assert (sign * np.diff(np.diagonal(model.S)) > 0).all()
    joint = md.MDPH if isinstance(start, md.DPH) else md.MPH
    pair = [joint(m.alpha, [m.S]) for m in (model, start)]
    for y in (1, 2, 3, 5, 10, 20):
        np.testing.assert_allclose(*(families.textbook(m, [y], [y]) for m in pair), 1e-9)


def test_ordering_the_experts_carries_their_gate_along():
    start = md.MixtureOfExperts(md.PH([0.5, 0.5], np.diag([-1.0, -4.0])), [[1.0, 2.0]])
    model, _ = started(start, start, ordered=True)
    np.testing.assert_allclose(model.base.S, np.diag([-4, -1]))
    np.testing.assert_allclose(model.gate, [[-1, -2]])


def test_a_start_is_measured_where_the_template_is():
    weibull = md.IPH(md.PH([1.0], [[-3.0]]), md.transforms.Weibull(2.0, scale=10.0))
    start = md.ProportionalIntensities(weibull, [0.5], center=[4.0])
    model, _ = started(
        start, md.ProportionalIntensities(md.IPH(weibull.ph, md.transforms.Weibull()), [0.0])
    )
    np.testing.assert_allclose(model.base.S, [[-3 * np.exp(-2) / 100]])


def test_a_start_on_the_boundary_is_moved_inside():
    erlang = md.PH([1, 0, 0], [[-2, 2, 0], [0, -2, 2], [0, 0, -2]])
    model, sites = started(erlang, COXIAN, ordered=True)
    assert (np.diff(sites["m.S.log_rates"]) < 0).all() and (sites["m.S.shares"] > 0).all()
    np.testing.assert_allclose(model.S, erlang.S, atol=0.05)


@pytest.mark.parametrize("structure", ["general", "coxian"])
def test_wild_steps_give_finite_energies_and_gradients(structure):
    rng = np.random.default_rng(0)
    y, template = rng.lognormal(0, 2, 100), md.PH.init(3, structure)
    options = {"scale": y.mean(), "ordered": structure == "coxian"}

    def model():
        law = sample_model("m", template, **options)
        numpyro.sample("y", MatrixDistribution(law, censored=y > 5), obs=y)

    energy = jax.jit(jax.value_and_grad(lambda z: potential_energy(model, (), {}, z)))
    shapes = unconstrained_shapes(template, **options)
    for spread in [3, 10, 30, 100] * 10:
        z = {name: spread * rng.normal(size=shape) for name, shape in shapes.items()}
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(energy(z))), z


def test_draws_beyond_the_range_of_rates_are_not_held_in_silence():
    with pytest.warns(UserWarning, match="1 draws of 'm.S.log_rates' are too far"):
        posterior_model("m", md.PH.init(1), {"m.S.log_rates": np.array([[-300.0], [-400.0]])})


def drawn(template, **options):
    with handlers.seed(rng_seed=0):
        sample_model("m", template, **options)


REFUSED = {
    "name must be text": lambda: sample_model(COXIAN, "m"),
    "template must be an mdjax model": lambda: drawn(np.eye(2)),
    "template is traced": lambda: jax.eval_shape(drawn, COXIAN),
    "batch axes": lambda: drawn(md.PH([[1.0], [1.0]], [[-1.0]])),
    "scale is nan": lambda: drawn(COXIAN, scale=np.nan),
    "scale is -1": lambda: drawn(COXIAN, scale=-1),
    r"scale has shape \(3,\)": lambda: drawn(families.build("MPH"), scale=np.ones(3)),
    "not a regression": lambda: drawn(COXIAN, covariates=X),
    "pass covariates=": lambda: drawn(NESTED),
    "row 0 is missing": lambda: drawn(NESTED, covariates=[[np.nan]]),
    'structure "coxian"': lambda: drawn(md.PH.init(3, "gcoxian"), ordered=True),
    "ties or fixes": lambda: drawn(md.PH.hyper_erlang([1, 3]), ordered=True),
    "univariate": lambda: drawn(families.build("MPH"), ordered=True),
    "has no 'm.S.log_rates'": lambda: posterior_model("m", COXIAN, {"ph.S.log_rates": 0}),
    r"must end in \(3,\)": lambda: posterior_model("m", COXIAN, {"m.S.log_rates": np.ones(2)}),
    "start must be an mdjax model": lambda: init_to_model(np.eye(2)),
    "has the parameters": lambda: started(md.PH.init(2), COXIAN),
    "where its template is zero": lambda: started(md.PH.init(3), COXIAN),
    "has a cycle": lambda: started(md.PH.init(3), COXIAN, ordered=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_explained(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()
