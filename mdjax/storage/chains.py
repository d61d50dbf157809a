"""The families that are given by a start and matrices, to JSON and back.

A constructor repairs rounding, and knows nothing of exits that are too slow to show in a row sum.
So it only judges the values here, and the model gets the stored ones.
"""

from typing import Any, NamedTuple

import numpy as np

from mdjax._arrays import entry, replace
from mdjax.linalg.chain import sum_noise
from mdjax.models.base.model import Stored
from mdjax.models.multivariate.bivariate import BivDPH, BivPH
from mdjax.models.multivariate.mph import MDPH, MPH
from mdjax.models.multivariate.starred import MDPHStar, MPHStar, Starred
from mdjax.models.univariate.dph import DPH
from mdjax.models.univariate.ph import PH
from mdjax.storage.values import Node, write_array

Ties = tuple[int, ...] | None


class Family(NamedTuple):
    """A class, its array arguments, and whether time is discrete."""

    build: Any
    arguments: tuple[str, ...]
    discrete: bool


CHAINS = {
    "PH": Family(PH, ("alpha", "S"), False),
    "DPH": Family(DPH, ("alpha", "S"), True),
    "MPH": Family(MPH, ("alpha", "S"), False),
    "MDPH": Family(MDPH, ("alpha", "S"), True),
    "BivPH": Family(BivPH, ("alpha", "S11", "S12", "S22"), False),
    "BivDPH": Family(BivDPH, ("alpha", "S11", "S12", "S22"), True),
    "MPHStar": Family(MPHStar, ("alpha", "S", "R"), False),
    "MDPHStar": Family(MDPHStar, ("alpha", "S", "R"), True),
}


def write_chains(name: str, model: Any) -> dict[str, Any]:
    family, core = CHAINS[name], _core(model)
    fields: dict[str, Any] = {key: write_array(getattr(model, key)) for key in family.arguments}
    if not family.discrete:
        fields["expm"] = model.expm
    for key, stored in (("atom", core._atom), ("exit_vector", core._exits)):
        fields[key] = None if stored is None else write_array(stored.value)
    ties = [core._ties] if isinstance(core, PH | DPH) else core._ties
    widths = [model.S11.shape[-1] + model.S12.shape[-1]] if "S12" in fields else []
    widths += [getattr(model, _last(fields)).shape[-1] + 1] * (len(ties) - len(widths))
    return fields | {"ties": [_write_ties(t, n) for t, n in zip(ties, widths, strict=True)]}


def read_chains(name: str, node: Node) -> Any:
    family = CHAINS[name]
    arrays = {key: node.field(key).floats() for key in family.arguments}
    atom, exits = (node.field(key).optional(Node.floats) for key in ("atom", "exit_vector"))
    options = {} if family.discrete else {"expm": node.field("expm").of(str)}
    last, discrete = _last(arrays), family.discrete

    judged = dict(arrays)
    if exits is not None:
        judged[last] = _with_clear_exits(last, arrays[last], "exit_vector", exits, discrete)[0]
    if "S12" in arrays and arrays["S12"].ndim >= 2 and arrays["S12"].size:
        onward = arrays["S12"].sum(-1)
        judged["S11"], more = _with_clear_exits("S11", arrays["S11"], "S12", onward, discrete)
        shares = arrays["S12"] / np.where(onward > 0, onward, 1)[..., None]
        judged["S12"] = arrays["S12"] + shares * more[..., None]
    model = family.build(**judged, **options)
    _remainder("alpha", arrays["alpha"], 1, "atom", atom)
    ways_out = _remainder(last, arrays[last], discrete, "exit_vector", exits)[..., None]

    blocks = [(arrays[last], ways_out)]
    if "S12" in arrays:
        blocks.insert(0, (arrays["S11"], arrays["S12"]))
    elif isinstance(model, MPH | MDPH):
        S, ways_out = np.broadcast_arrays(arrays["S"], ways_out)
        blocks = [(S[..., j, :, :], ways_out[..., j, :, :1]) for j in range(S.shape[-3])]
    listed = node.field("ties").entries(len(blocks))
    ties = tuple(_read_ties(own, *block) for own, block in zip(listed, blocks, strict=True))

    rewards, core = arrays.pop("R", None), _core(model)
    core = replace(
        core,
        **arrays,
        _atom=None if atom is None else Stored(atom),  # type: ignore[arg-type]
        _exits=None if exits is None else Stored(exits),  # type: ignore[arg-type]
        _ties=ties[0] if isinstance(core, PH | DPH) else ties,
    )
    if not isinstance(model, Starred):
        return core
    return replace(model, _clock=core) if discrete else replace(model, _clock=core, R=rewards)


def _core(model: Any) -> Any:
    return model._clock if isinstance(model, Starred) else model


def _last(arguments: dict[str, Any]) -> str:
    """The matrix that ``exit_vector`` belongs to."""
    return "S22" if "S22" in arguments else "S"


def _slack(terms: np.ndarray) -> np.ndarray:
    """How far rounding can move a row's sum, in a model that has ever been held in float32."""
    size = np.abs(terms).max(-1).astype(float)
    return 2 * sum_noise(terms.shape[-1], np.float32) * size


def _remainder(name: str, terms: np.ndarray, total: int, rest_name: str, rest: Any) -> np.ndarray:
    """What the rows lack of ``total``, which ``rest`` must equal if it is stored."""
    lack, slack = total - terms.sum(-1, dtype=float), _slack(terms)
    if total:
        slack = _slack(np.ones(terms.shape[-1]))
    if rest is None:
        if (bad := lack < -slack).any():
            raise ValueError(f"{entry(f'the sum of {name}', total - lack, bad)}, above {total}")
        return lack
    if (bad := ~((rest >= 0) & np.isfinite(rest))).any():
        raise ValueError(f"{entry(rest_name, rest, bad)}, but it must be finite and not negative")
    if (bad := np.abs(lack - rest) > slack).any():
        both = entry(f"the sum of {name} and {rest_name}", total - lack + rest, bad)
        raise ValueError(f"{both}, but it must be {total}")
    return rest


def _with_clear_exits(
    name: str, S: np.ndarray, exit_name: str, exits: np.ndarray, discrete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix with the same paths, in which every exit shows, and what each exit has gained."""
    if S.ndim < 2 or S.shape[-1] != S.shape[-2] or exits.shape[-1:] != S.shape[-1:] or not S.size:
        raise ValueError(f"the shape {S.shape} of {name} does not suit that of {exit_name}")
    _remainder(name, S, discrete, exit_name, exits)
    S, share = S.astype(float), (exits > 0) / 100
    if discrete:
        return S * (1 - share[..., None]), share * S.sum(-1)
    more = -share * np.diagonal(S, 0, -2, -1)
    return S - np.eye(S.shape[-1]) * more[..., None], more


def _write_ties(ties: Ties, width: int) -> list[list[list[int]]] | None:
    if ties is None:
        return None
    groups: dict[int, list[int]] = {}
    for index, leader in enumerate(ties):
        if index != leader:
            groups.setdefault(leader, [leader]).append(index)
    return [[list(divmod(index, width)) for index in group] for group in groups.values()]


def _read_ties(node: Node, S: np.ndarray, exits: np.ndarray) -> Ties:
    if node.value is None:
        return None
    rows, width = S.shape[-1], S.shape[-1] + exits.shape[-1]
    ties, seen, slack = list(range(rows * width)), set(), _slack(S) + _slack(exits)
    for group in node.entries():
        first = None
        for place in group.entries():
            i, j = (part.natural() for part in place.entries(2))
            if i >= rows or j >= width or (i, j) in seen:
                raise place.invalid(f"is [{i}, {j}], which is outside the matrix or listed twice")
            seen.add((i, j))
            value = S[..., i, j] if j < rows else exits[..., i, j - rows]
            first = first or (i * width + j, value)
            if (np.abs(value - first[1]) > 2 * slack[..., i]).any():
                raise group.invalid("ties entries that differ")
            ties[i * width + j] = first[0]
    return tuple(ties)
