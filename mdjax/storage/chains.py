"""The families that are given by a start and matrices, to JSON and back.

A constructor repairs rounding, and knows nothing of exits that are too slow to show in a row sum.
So it only judges the values here, and the model gets the stored ones.
"""

from typing import Any

import equinox as eqx
import numpy as np

from mdjax._arrays import entry, replace
from mdjax.linalg.chain import sum_noise
from mdjax.models.base.display import outline
from mdjax.models.base.homogeneous import core
from mdjax.models.base.model import Stored
from mdjax.storage.values import Node, write_array

Ties = tuple[int, ...] | None


def write_chains(model: Any) -> dict[str, Any]:
    """What a model holds beside its arguments."""
    own, law = core(model), outline(model)
    stored = {"atom": own._atom, "exit_vector": own._exits}
    fields: dict[str, Any] = {k: x and write_array(x.value) for k, x in stored.items()}
    ties = own._ties if law.multivariate else [own._ties]
    widths = [chain.S.shape[-1] + chain.exits.shape[-1] for chain in law.chains]
    return fields | {"ties": [_write_ties(t, n) for t, n in zip(ties, widths, strict=True)]}


def read_chains(family: Any, arguments: dict[str, Any], node: Node) -> Any:
    atom, exits = (node.field(key).optional(Node.floats) for key in ("atom", "exit_vector"))
    # Only the families in continuous time have a back end.
    discrete, judged = "expm" not in arguments, dict(arguments)
    *early, (last, _) = family._blocks
    if exits is not None:
        judged[last] = _with_clear_exits(last, arguments[last], "exit_vector", exits, discrete)[0]
    for name, link in early:
        if arguments[link].ndim >= 2 and arguments[link].size:
            onward = arguments[link].sum(-1)
            judged[name], more = _with_clear_exits(name, arguments[name], link, onward, discrete)
            shares = arguments[link] / np.where(onward > 0, onward, 1)[..., None]
            judged[link] = arguments[link] + shares * more[..., None]
    model = family(**judged)
    _remainder("alpha", arguments["alpha"], 1, "atom", atom)
    ways_out = _remainder(last, arguments[last], discrete, "exit_vector", exits)[..., None]

    law = outline(model)
    blocks = [*((arguments[a], arguments[b]) for a, b in early), (arguments[last], ways_out)]
    if law.multivariate and not law.in_series:
        S, ways_out = np.broadcast_arrays(*blocks[0])
        blocks = [(S[..., j, :, :], ways_out[..., j, :, :1]) for j in range(S.shape[-3])]
    listed = node.field("ties").entries(len(blocks))
    ties = tuple(_read_ties(own, *block) for own, block in zip(listed, blocks, strict=True))
    exact = replace(
        core(model),
        **arguments,
        _atom=None if atom is None else Stored(atom),  # type: ignore[arg-type]
        _exits=None if exits is None else Stored(exits),  # type: ignore[arg-type]
        _ties=ties if law.multivariate else ties[0],
    )
    return replace(eqx.tree_at(core, model, exact), **arguments)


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
