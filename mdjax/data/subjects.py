"""Rows that are stretches of lives, gathered into one row for each life."""

from typing import Any

import jax
import numpy as np

from mdjax._arrays import is_traced
from mdjax.data.arguments import row_number
from mdjax.data.labels import as_labels, factorised
from mdjax.data.observations import Observations, checked_rows
from mdjax.parameters.support import Support, check_clocked

# Subjects, times the most stretches that one has, times the covariates.
MAX_ENTRIES = 2 * 10**8
# A stretch may start this far, relatively, from the end of the one before.
_ROUNDING = 1e-9


def observe(support: Support, y: Any, *, atom: bool = False, **rows: Any) -> Observations:
    """`checked_rows`, joined by subject if they have one."""
    return joined(support, checked_rows(support, y, atom=atom, **rows)[0], rows.get("subject"))


def subject_codes(value: Any, rows: int) -> tuple[np.ndarray, list[Any]]:
    """The position of each row's subject, by first appearance, and the subjects' labels."""
    codes, labels = factorised(as_labels("subject", value, rows))
    if (codes < 0).any():
        raise ValueError(
            f"subject is missing at row {row_number((codes < 0).argmax())}. Give every row its "
            'subject, or leave such rows out with missing="drop".'
        )
    return codes, labels


def joined(support: Support, rows: Observations, subject: Any) -> Observations:
    """A row for each subject: its last value, its first entry, and the covariates on the way."""
    if subject is None:
        return rows
    if support.variables is not None:
        raise ValueError("subject needs a model of one time, but this one has several variables.")
    if is_traced(rows._replace(covariates=None, offset=None, cause=None)):
        raise TypeError(
            "subject needs the times, flags and weights of its rows to be known, since they decide "
            "how the rows join; keep them out of the arguments that are compiled"
        )
    codes, labels = subject_codes(subject, len(rows.y))
    entry = np.full(len(codes), -np.inf) if rows.entry is None else rows.entry
    ended = np.ones(len(codes), bool) if rows.censored is None else ~rows.censored
    if rows.upper is not None:
        # A horizon has taken the place of the end of an open interval.
        ended |= rows.upper < (np.inf if rows.horizon is None else rows.horizon)
    order = np.lexsort((ended, rows.y, entry, codes))
    _check_lives(rows, entry, ended, order, codes, labels)
    opens = np.append(True, np.diff(codes[order]) > 0)
    first, last = order[opens], order[np.append(opens[1:], True)]
    lives = jax.tree.map(lambda x: x[last], rows)
    lives = lives._replace(
        entry=entry[first] if (entry[first] > -np.inf).any() or rows.horizon is not None else None,
    )
    if rows.censored is not None and not lives.censored.any():
        lives = lives._replace(censored=None, upper=None)
    if rows.covariates is None:
        return lives
    return lives._replace(**along(support, rows.design, entry, order, opens)._asdict())


def along(support: Support, rows: Any, entry: np.ndarray, order: np.ndarray, opens: Any) -> Any:
    """The design of each life. Its rows come in ``order``, and ``opens`` marks its first."""
    fields = [x for x in rows[:2] if x is not None]
    if not is_traced(rows):
        # A cut at which nothing changes is no cut.
        values = np.column_stack(fields)[order]
        kept = opens | np.append(True, (values[1:] != values[:-1]).any(1))
        order, opens = order[kept], opens[kept]
    starts = np.flatnonzero(opens)
    counts = np.diff(starts, append=len(order))
    design = jax.tree.map(lambda x: x[order[starts]], rows)
    if counts.max() == 1:
        return design
    check_clocked(support)
    if (size := len(starts) * int(counts.max()) * (rows.covariates.shape[1] + 1)) > MAX_ENTRIES:
        raise ValueError(
            f"{len(starts):,} subjects with up to {counts.max():,} stretches of covariates take "
            f"{size:,} numbers, and the limit is {MAX_ENTRIES:,}. Merge the stretches of the "
            "longest, as by rounding their covariates."
        )
    steps = np.arange(1, counts.max())
    index = order[starts[:, None] + np.minimum(steps, counts[:, None] - 1)]
    return design._replace(
        changes=np.where(steps < counts[:, None], np.maximum(entry[index], 0), np.inf),
        later_covariates=rows.covariates[index],
        later_offset=None if rows.offset is None else rows.offset[index],
    )


def paths(support: Support, rows: Any, entry: np.ndarray, subject: Any) -> Any:
    """The design of lives that are to be predicted. With no ``subject``, of a single one."""
    codes, labels = subject_codes(0 if subject is None else subject, len(entry))
    if (bad := ~((entry >= 0) & (entry < np.inf))).any():
        raise ValueError(f"entry at row {bad.argmax()} is {entry[bad][0]}, but it must be a time.")
    order = np.lexsort((entry, codes))
    opens = np.append(True, np.diff(codes[order]) > 0)
    if (twice := ~opens[1:] & (np.diff(entry[order]) == 0)).any():
        row = order[1:][twice][0]
        whose = "The path" if subject is None else f"Subject {labels[codes[row]]!r}"
        raise ValueError(f"{whose} has two rows that start at {entry[row]:.9g}.")
    design = along(support, rows, entry, order, opens)
    return jax.tree.map(lambda x: x[0], design) if subject is None else design


def as_stretches(data: Observations) -> Observations:
    """A row for each stretch again, which all but the last of a life leave censored."""
    if data.changes is None:
        return data
    life, k = np.nonzero(np.column_stack([np.ones(len(data.y), bool), data.changes < np.inf]))
    x, offset, _ = data.every_design()
    flat = data._replace(changes=None, later_covariates=None, later_offset=None)
    rows = jax.tree.map(lambda column: column[life], flat)
    entry = np.full(len(data.y), -np.inf) if data.entry is None else data.entry
    edges = np.column_stack([entry, data.changes, np.full(len(entry), np.inf)])
    early = edges[life, k + 1] < np.inf
    return rows._replace(
        y=np.where(early, edges[life, k + 1], rows.y),
        censored=early if rows.censored is None else early | rows.censored,
        upper=None if rows.upper is None else np.where(early, np.inf, rows.upper),
        entry=edges[life, k],
        covariates=x[life, k],
        offset=None if offset is None else offset[life, k],
    )


def _check_lives(
    rows: Observations, entry: Any, ended: Any, order: Any, codes: Any, labels: list[Any]
) -> None:
    same = codes[order[1:]] == codes[order[:-1]]
    before, after = order[:-1][same], order[1:][same]
    end, start = rows.y[before], np.maximum(entry[after], np.minimum(rows.y[before], 0))
    slack = _ROUNDING * np.abs(np.nan_to_num(end))
    stretches = "Its rows are stretches (entry, y], each starting where the one before ends."
    shared = "A subject has one, so repeat it in each of its rows."
    horizon = np.zeros(len(codes)) if rows.horizon is None else rows.horizon
    faults = [
        (start < end - slack, "has rows that overlap", stretches),
        (start > end + slack, "has a gap between its rows", stretches),
        (ended[before], "has an event before its last row", "Mark the earlier rows as censored."),
        (
            ended[after] & (rows.y[after] == start) & (rows.upper is None or ~rows.censored[after]),
            "has its event in a row of no length",
            "Let the row start a little earlier, or put the event in the row before.",
        ),
        (rows.weights[before] != rows.weights[after], "has rows that differ in weight", shared),
        (horizon[before] != horizon[after], "has rows that differ in horizon", shared),
    ]
    for bad, fault, remedy in faults:
        if bad.any():
            k = bad.argmax()
            raise ValueError(
                f"Subject {labels[codes[after[k]]]!r} {fault}: row {row_number(before[k])} ends at "
                f"{end[k]:.9g}, and row {row_number(after[k])} starts at {start[k]:.9g}. {remedy}"
            )
