"""A fit in words."""

import html
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mdjax.inference.record import Record, fitted_parameters
from mdjax.inference.uncertainty.headline import Figures
from mdjax.inference.uncertainty.standard_errors import estimates
from mdjax.models.base.free_parameters import repeats
from mdjax.models.base.model import Model, phases
from mdjax.models.survival.cure import Cure
from mdjax.parameters.causes import labels_of
from mdjax.parameters.description import Parameters, Rows

_WIDTH = 88
_MARGIN = 20
_HEADINGS = ("", "estimate", "std. error", "2.5%", "97.5%", "z", "p")


class Text(str):
    """Text that a terminal and a notebook show as it would be printed."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def title(model: Model) -> str:
    """As in ``ProportionalIntensities of IPH (Pareto), 6 phases``."""
    if model._leading() is not model:
        return f"{type(model).__name__} led by {title(model._leading())}"
    words = " of ".join(type(layer).__name__ for layer in model._layers())
    if transforms := model._transforms():
        words += f" ({', '.join(type(transform).__name__ for transform in transforms)})"
    sizes = list(dict.fromkeys(phases(model)))
    return f"{words}, {' and '.join(map(str, sizes))} phase{'' if sizes == [1] else 's'}"


def facts(result: Record) -> list[tuple[str, str]]:
    """What can be said of a fit with no pass over the data."""
    encoding = result._encoding
    names = ", ".join(encoding.responses)
    if encoding.covariates:
        names += f" ~ {' + '.join(encoding.covariates)}"
    rows = [
        ("Model", title(result.model)),
        ("Data", _printable(encoding.formula or names)),
        ("Observations", _observations(result)),
        (result.objective[0].upper() + result.objective[1:], number(result.log_likelihood)),
        ("Parameters", f"{result.num_parameters}{_breakdown(fitted_parameters(result))}"),
    ]
    if result.objective == "log-likelihood":
        rows.append(("AIC, BIC", f"{result.aic:.2f}, {result.bic:.2f}"))
    for layer in result.model._leading()._layers():
        if isinstance(layer, Cure):
            place = "" if layer.center is None else " at the mean covariates"
            rows.append(("Cure fraction", f"{float(layer.fraction):.4g}{place}"))
    rows.append(("Method", f"{result.method}: {_printable(result.message)}"))
    if result.starts > 1:
        rows.append(
            ("Starts", f"{result.starts_at_best} of {result.starts} reached the best value")
        )
    return rows


def number(value: float) -> str:
    """An objective to four decimals, or to five digits if it is as small as a divergence."""
    return f"{value:.4f}" if abs(value) >= 1 else f"{value:.5g}"


def as_html(result: Record) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in facts(result)
    )
    return f"<table>{''.join(rows)}</table>"


def summary(result: Record, coefficients: Callable[[], Any], figures: Figures | None) -> Text:
    """See `FitResult.summary`."""
    listed = facts(result)
    margin = max(_MARGIN, *(len(name) + 2 for name, _ in listed))
    lines = [_wrapped(text, name.ljust(margin)) for name, text in listed]
    remarks: list[str] = []
    if result._data.covariates is not None:
        rows, remarks = _coefficients(coefficients())
    else:
        found = estimates(fitted_parameters(result), ())
        rows = [(_printable(e.name), f"{e.value:.5g}", e.note) for e in found]
        if not all(e.note for e in found):
            remarks.append("For standard errors, call coefficients().")
    if rows:
        lines += ["", *_aligned(rows)]
    if figures is not None:
        lines += ["", *_aligned(_figures(figures))]
        remarks.append(_on_figures(figures, result))
    return Text("\n".join([*lines, "", *map(_wrapped, remarks + _remarks(result))]))


def _observations(result: Record) -> str:
    data, total = result._data, result.num_observations
    masks = {"censored": data.censored}
    masks["truncated"] = None if data.entry is None else data.entry > -np.inf
    if data.horizon is not None:
        masks["truncated"] |= data.horizon < np.inf
    parts = [f"{total:,.10g}" + (f" in {len(data.y):,} rows" if total != len(data.y) else "")]
    if (subjects := result._encoding.subjects) is not None:
        parts = [f"{total:,.10g} subjects in {len(subjects):,} rows"]
    for k, label in enumerate(labels_of(result.model._support.causes or 0)):
        masks[f"of cause {_printable(str(label))}"] = data.cause == k
    for name, mask in masks.items():
        if mask is not None:
            parts.append(f"{data.weights @ mask.reshape(len(mask), -1).any(1):,.10g} {name}")
    return ", ".join(parts)


def _breakdown(parameters: Parameters) -> str:
    counts: dict[str, int] = {}
    for name, p in parameters.items():
        chain = isinstance(p, Rows) and p.kind in ("rates", "steps")
        group = (
            ("rates" if p.kind == "rates" else "transitions")
            if chain
            else name.split("base.")[-1].split(".")[0]
        )
        counts[group] = counts.get(group, 0) + int(p.coordinates().sum())
    parts = [f"{group} {count}" for group, count in counts.items() if count]
    if repeated := len(repeats(parameters)):
        parts.append(f"less {repeated} for a scale that rates and transform share")
    return f" ({', '.join(parts)})" if parts else ""


def _coefficients(frame: Any) -> tuple[list[tuple[str, ...]], list[str]]:
    """The rows of the table, and its footnotes."""
    marks = {note: f"[{k + 1}]" for k, note in enumerate(dict.fromkeys(filter(None, frame.note)))}
    formats = (".5g", ".4g", ".4g", ".4g", ".2f", ".2g")
    rows = []
    for name, *values, note in frame.itertuples():
        cells = ("" if np.isnan(x) else format(x, f) for x, f in zip(values, formats, strict=True))
        estimate, error, *others = cells
        rows.append((_printable(name), estimate, marks.get(note, error), *others))
    notes = [f"{mark} No standard error: {note}." for note, mark in marks.items()]
    return [_HEADINGS, *rows] if rows else [], notes


def _figures(figures: Figures) -> list[tuple[str, ...]]:
    found = figures.interval
    columns = found.estimate, found.standard_error, found.lower, found.upper
    rows = zip(figures.names, *columns, strict=True)
    cells = [(_printable(name), *(f"{x:.5g}" for x in values)) for name, *values in rows]
    return [_HEADINGS[:5], *cells]


def _on_figures(figures: Figures, result: Record) -> str:
    found, place = figures.interval, " at the mean covariates" * (result._data.design is not None)
    how = "the delta method" if found.method == "delta" else "the bootstrap"
    text = f"The figures of the law{place} have intervals by {how}, which take the model as known"
    return f"{text}{'; ' * bool(found.message)}{found.message}."


def _remarks(result: Record) -> list[str]:
    remarks = ["The parameter count is that of the free entries, less one for each fixed sum."]
    if max(phases(result.model)) > 1:
        remarks[0] += (
            " Different matrices can give the same law, so it may exceed the number that is "
            "identified, and the entries of the chain have no standard errors."
        )
    if result.model._leading() is not result.model:
        remarks.append("The parameters and their count are those of the leading member.")
    if result._penalty is not None:
        remarks.append(
            f"The {result.objective} and the count leave out the penalty; standard errors are "
            "from the Hessian of the penalised objective."
        )
    if result.objective != "log-likelihood":
        remarks.append(f"A {result.objective} is not a likelihood, so there is no AIC or BIC.")
    return remarks


def _aligned(rows: Iterable[tuple[str, ...]]) -> list[str]:
    columns = list(zip(*rows, strict=True))
    padded = [
        [(cell.rjust if j else cell.ljust)(max(map(len, column))) for cell in column]
        for j, column in enumerate(columns)
    ]
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _wrapped(text: str, label: str = "") -> str:
    indents = {"initial_indent": label, "subsequent_indent": " " * len(label)}
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def _printable(text: str) -> str:
    """A name from the user's data, with any control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
