"""The log score of each held-out row under the tools that people use now."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import formulaic
import lifelines
import ngboost
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, stats
from tasks import Task

FAMILIES = "gamma lognorm weibull_min fisk burr12 genpareto gengamma invgauss invweibull"


class Rows(NamedTuple):
    y: np.ndarray
    hidden: np.ndarray
    x: np.ndarray
    offset: np.ndarray

    @property
    def design(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.y)), self.x])


Rival = Callable[[Rows, Rows], np.ndarray]


def rows_of(task: Task) -> Rows:
    """With standardised covariates, which some of the tools need in order to converge."""
    frame, offset = task.frame, re.search(r" \+ offset\((.*)\)$", task.terms)
    terms = task.terms.removesuffix(offset[0]) if offset else task.terms or "1"
    x = formulaic.model_matrix(terms, frame).to_numpy()[:, 1:]
    known = formulaic.model_matrix(offset[1], frame).to_numpy()[:, 1] if offset else 0 * frame.fold
    y = frame[task.response].to_numpy(float)
    return Rows(y, frame.hidden.to_numpy(), (x - x.mean(0)) / x.std(0), np.asarray(known, float))


def rivals(task: Task) -> dict[str, Rival]:
    if task.kind == "counts":
        found: dict[str, Rival] = {f"statsmodels {k}": partial(_counts, k) for k in _COUNT_MODELS}
        return found | ({"NGBoost Poisson": partial(_boosted, "Poisson")} if task.terms else {})
    if not task.terms:
        found = {f"SciPy {name}": partial(_family, name) for name in FAMILIES.split()}
        return found | {f"lifelines spline {k}": partial(_spline, k) for k in (3, 5)}
    found = {f"lifelines {name}": partial(_survival, name) for name in _SURVIVAL_MODELS}
    found["NGBoost lognormal"] = partial(_boosted, "LogNormal")
    if task.kind == "amounts":
        found["NGBoost normal"] = partial(_boosted, "Normal")
        found |= {f"statsmodels {k}": partial(_glm, k) for k in ("Gamma", "InverseGaussian")}
    return found


def _score(law: Any, rows: Rows) -> np.ndarray:
    return np.where(rows.hidden, law.logsf(rows.y), law.logpdf(rows.y))


def _family(name: str, train: Rows, test: Rows) -> np.ndarray:
    unit, family = np.median(train.y), getattr(stats, name)
    y = train.y / unit
    data = stats.CensoredData.right_censored(y, train.hidden) if train.hidden.any() else y
    *shapes, _, scale = family.fit(data, floc=0)
    return _score(family(*shapes, scale=scale * unit), test)


def _glm(name: str, train: Rows, test: Rows) -> np.ndarray:
    family = getattr(sm.families, name)(sm.families.links.Log())
    fit = sm.GLM(train.y, train.design, family).fit()
    best = optimize.minimize_scalar(
        lambda s: -family.loglike(train.y, fit.mu, scale=fit.scale * np.exp(s)),
        bounds=(-8, 8),
    )
    return family.loglike_obs(test.y, fit.predict(test.design), scale=fit.scale * np.exp(best.x))


_COUNT_MODELS = {
    "Poisson": sm.Poisson,
    "negative binomial": sm.NegativeBinomialP,
    "generalised Poisson": sm.GeneralizedPoisson,
    "zero-inflated Poisson": sm.ZeroInflatedPoisson,
    "zero-inflated negative binomial": sm.ZeroInflatedNegativeBinomialP,
}


def _counts(name: str, train: Rows, test: Rows) -> np.ndarray:
    def model(rows: Rows) -> Any:
        more = {"exog_infl": rows.design} if "inflated" in name else {}
        return _COUNT_MODELS[name](rows.y, rows.design, offset=rows.offset, **more)

    known = model(train)
    fit = known.fit(method="bfgs", maxiter=500, disp=0, skip_hessian=True)
    if not np.isfinite(fit.llf) or not fit.mle_retvals["converged"]:
        rough = known.fit(method="nm", maxiter=3000, disp=0, skip_hessian=True)
        fine = known.fit(rough.params, method="bfgs", maxiter=500, disp=0, skip_hessian=True)
        fit = max((fit, rough, fine), key=lambda fit: np.nan_to_num(fit.llf, nan=-np.inf))
    return model(test).loglikeobs(fit.params)


def _from_hazards(cumulative: Callable[[np.ndarray], np.ndarray], rows: Rows) -> np.ndarray:
    low, high = cumulative(rows.y * (1 - 1e-6)), cumulative(rows.y * (1 + 1e-6))
    return np.where(rows.hidden, 0, np.log((high - low) / (2e-6 * rows.y))) - (low + high) / 2


def _spline(knots: int, train: Rows, test: Rows) -> np.ndarray:
    unit = np.median(train.y)
    places = np.quantile(train.y[~train.hidden] / unit, np.linspace(0, 1, knots))
    fit = lifelines.SplineFitter(places).fit(train.y / unit, ~train.hidden)
    return _from_hazards(lambda y: fit.cumulative_hazard_at_times(y / unit).to_numpy(), test)


_COX = partial(lifelines.CoxPHFitter, baseline_estimation_method="spline")
_SURVIVAL_MODELS = {
    "Weibull": lifelines.WeibullAFTFitter,
    "lognormal": lifelines.LogNormalAFTFitter,
    "log-logistic": lifelines.LogLogisticAFTFitter,
    "spline 3": partial(_COX, n_baseline_knots=3),
    "spline 4": partial(_COX, n_baseline_knots=4),
}


def _survival(name: str, train: Rows, test: Rows) -> np.ndarray:
    unit = np.median(train.y)
    known, new = (pd.DataFrame(rows.x).add_prefix("x") for rows in (train, test))
    fit = _SURVIVAL_MODELS[name]().fit(known.assign(t=train.y / unit, e=~train.hidden), "t", "e")

    def cumulative(y: np.ndarray) -> np.ndarray:
        times, place = np.unique(y / unit, return_inverse=True)
        return fit.predict_cumulative_hazard(new, times=times).to_numpy()[place, np.arange(len(y))]

    return _from_hazards(cumulative, test)


def _boosted(name: str, train: Rows, test: Rows) -> np.ndarray:
    """The number of trees is chosen on a fifth of the rows, and all of them are then fitted."""
    law = getattr(ngboost.distns, name)
    unit = 1 if name == "Poisson" else np.median(train.y)
    x, new = (np.column_stack([rows.x, rows.offset]) for rows in (train, test))
    y, seen = train.y / unit, ~train.hidden
    inner = np.random.default_rng(0).permutation(len(y)) % 5 > 0
    build = ngboost.NGBSurvival if train.hidden.any() else ngboost.NGBRegressor
    make = partial(build, Dist=law, learning_rate=0.03, verbose=False, random_state=0)
    if train.hidden.any():
        trial = make(n_estimators=600).fit(
            x[inner], y[inner], seen[inner], x[~inner], y[~inner], seen[~inner],
            early_stopping_rounds=20,
        )  # fmt: skip
        fit = make(n_estimators=trial.best_val_loss_itr + 1).fit(x, y, seen)
    else:
        trial = make(n_estimators=600).fit(
            x[inner], y[inner], x[~inner], y[~inner], early_stopping_rounds=20
        )
        fit = make(n_estimators=trial.best_val_loss_itr + 1).fit(x, y)
    found = fit.pred_dist(new).params
    if name == "Poisson":
        return stats.poisson(found["mu"]).logpmf(test.y)
    if name == "Normal":
        return _score(stats.norm(found["loc"] * unit, found["scale"] * unit), test)
    return _score(stats.lognorm(found["s"], scale=found["scale"] * unit), test)


def held_out(task: Task) -> dict[str, np.ndarray]:
    """Each rival's score for every row. A fold in which it fails scores ``-inf``."""
    rows, scores = rows_of(task), {}
    for name, rival in rivals(task).items():
        scores[name] = np.full(len(rows.y), -np.inf)
        for fold in range(task.frame.fold.max() + 1):
            test = (task.frame.fold == fold).to_numpy()
            try:
                found = rival(*(Rows(*(part[m] for part in rows)) for m in (~test, test)))
            except Exception as error:
                print(f"{task.name}: {name} failed: {error!r:.80}")
                break
            scores[name][test] = np.where(np.isnan(found), -np.inf, found)
    return scores
