"""The phases of a chain, and the ways into, between and out of them."""

from typing import Any

import jax
import numpy as np

from mdjax.models.base.display import concrete_chains, outline
from mdjax.objective.coordinates import to_precision
from mdjax.plot import canvas
from mdjax.plot.subject import choose_margin, model_of

MAX_DRAWN = 20
# Arrows that are taken less often than this are left out: a fit is full of near zeros.
_RARE = 1e-3
_MOST_LABELS = 24
_RADIUS, _REACH = 0.34, 0.9
_START, _EXIT = "#2a7f62", "#b5482f"


def phases(source: Any, *, ax: Any = None, margin: int | str = 0) -> Any:
    """A diagram of the chain: starting probabilities, jumps and exits.

    An arrow is as thick as the chance that it is taken, and is labelled with its rate, or in
    discrete time its probability. If there is room, a phase shows the mean length of a stay.

    Args:
        source: A `FitResult` or a model without batch axes, of at most 20 phases. Of a regression
            the base is drawn, of an average its leading member, and of a starred model the chain
            that earns the rewards.
        ax: The Matplotlib axes. By default, those of a new figure.
        margin: The variable of a multivariate model, by position or by name.

    Examples:
        >>> ax = md.plot.phases(md.PH([1.0], [[-2.0]]))
        >>> "mean 0.5" in [text.get_text() for text in ax.texts]
        True
    """
    model, (j, _) = model_of(source), choose_margin(source, margin)
    model = model._leading()
    if model._batch_shape:
        raise ValueError(f"the model has batch axes {model._batch_shape}; pick one law to draw")
    law, layers = outline(model), model._layers()
    gated = any(layer._sets_start for layer in layers) and (j == 0 or not law.in_series)
    if (p := law.chains[j if law.multivariate else 0].S.shape[-1]) > MAX_DRAWN:
        raise ValueError(f"the model has {p} phases, but a diagram takes at most {MAX_DRAWN}")
    if law.multivariate:
        with jax.enable_x64(True):
            model = to_precision(layers[-1]).marginal(j)
    law = concrete_chains(model)
    alpha, jumps = np.asarray(law.alpha), np.asarray(law.chains[0].S) * (1 - np.eye(p))
    exits = np.asarray(law.chains[0].exits).sum(1)
    leaving = jumps.sum(1) + exits
    # The exits are all drawn if they are all rare, as they are on a stiff cycle.
    drawn, ending = jumps >= _RARE * leaving[:, None], exits >= _RARE * leaving
    ending = ending if ending.any() else exits > 0
    starting = gated | (alpha >= _RARE)

    places, inward, outward = _layout(drawn)
    corners = np.concatenate([places + 1.3 * _REACH * way for way in (inward, outward, 0)])
    low, high = corners.min(0) - 0.35, corners.max(0) + 0.35
    inches = min(1.1, 11 / (high - low).max())
    ax = canvas.axes(ax, (max((high - low)[0] * inches, 5), (high - low)[1] * inches + 0.3))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    ax.apply_aspect()
    # Text and arrowheads are measured in points, so they follow the room that a phase has.
    pen = _Pen(ax, min(ax.bbox.width / ax.figure.dpi / (high - low)[0], 1.1))
    labelled = drawn.sum() <= _MOST_LABELS * min(pen.scale / 0.8, 1) ** 2
    for i, place in enumerate(places):
        pen.phase(place, i, 1 / leaving[i])
        if starting[i]:
            share, text = (0.5, "gate") if gated else (alpha[i], f"{alpha[i]:.3g}")
            pen.spoke(place, inward[i], True, share, text)
        if ending[i]:
            pen.spoke(place, outward[i], False, exits[i] / leaving[i], f"{exits[i]:.3g}")
        for k in np.flatnonzero(drawn[i]):
            text = f"{jumps[i, k]:.3g}" if labelled else ""
            pen.jump(place, places[k], drawn[k, i], jumps[i, k] / leaving[i], text)

    notes = [f"atom at zero: {float(law.atom):.3g}"] if law.atom > 0 else []
    if ((jumps > 0) & ~drawn).any() or ((exits > 0) & ~ending).any() or alpha[~starting].any():
        notes.append(f"chances below {_RARE:g} not drawn")
    unit = "probability" if law.chains[0].discrete else "rate"
    keys = {"start": _START, f"jump {unit}": canvas.DATA, f"exit {unit}": _EXIT}
    lines = [ax.plot([], [], color=colour, label=name)[0] for name, colour in keys.items()]
    style = {"ncols": 3, "frameon": False, "fontsize": 8, "title_fontsize": 8}
    ax.legend(
        handles=lines,
        title="; ".join(notes),
        loc="upper center",
        bbox_to_anchor=(0.5, 0.04),
        **style,
    )
    return ax


def _layout(drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the phases lie, and the directions of their start and exit arrows."""
    p = len(drawn)
    index = np.arange(p)
    if p <= 8 and not drawn[np.abs(index - index[:, None]) > 1].any():
        up = np.tile([0.0, 1.0], (p, 1))
        return np.stack([1.55 * index, np.zeros(p)], 1), up, -up

    def directions(turn: float) -> np.ndarray:
        angle = np.pi * (1 - 2 * index / p) + turn
        return np.stack([np.cos(angle), np.sin(angle)], 1)

    radius = max(1.35, (1.05 if p <= 8 else 0.8) / np.sin(np.pi / p))
    return radius * directions(0), directions(0.55), directions(-0.55)


class _Pen:
    """Draws on axes whose unit of length is ``scale`` inches."""

    def __init__(self, ax: Any, scale: float) -> None:
        self.ax, self.scale = ax, scale

    def phase(self, place: np.ndarray, number: int, stay: float) -> None:
        from matplotlib.patches import Circle

        self.ax.add_patch(Circle(tuple(place), _RADIUS, fc="#eef1f4", ec=canvas.DATA, zorder=3))
        roomy = self.scale > 0.7
        self._text(place + np.array([0, 0.09 * roomy]), str(number), canvas.DATA, 12, weight="bold")
        if roomy:
            self._text(place - np.array([0, 0.1]), f"mean {stay:.2g}", canvas.DATA, 7)

    def spoke(
        self, place: np.ndarray, way: np.ndarray, start: bool, share: float, text: str
    ) -> None:
        near, far, colour = place + _RADIUS * way, place + _REACH * way, _START if start else _EXIT
        self._arrow(*((far, near) if start else (near, far)), 0, share, colour)
        self._text(far + way * [0.27, 0.15], text, colour, 9.5)

    def jump(self, tail: np.ndarray, head: np.ndarray, both: bool, share: float, text: str) -> None:
        length = np.hypot(*(head - tail))
        along = (head - tail) / length
        side = np.array([along[1], -along[0]]) * both
        tail = tail + _RADIUS * (0.95 * along + 0.3 * side if both else along)
        head = head - _RADIUS * (0.95 * along - 0.3 * side if both else along)
        bend = both * 0.16 / length
        self._arrow(tail, head, bend, share, canvas.DATA)
        # A long arrow is labelled near its tail, away from the crossings in the middle.
        t = 0.45 if length < 2.4 else 0.22
        place = tail + t * (head - tail) + side * 2 * t * (1 - t) * bend * length
        if text:
            self._text(place, text, canvas.DATA, 8.5, bbox={"fc": "white", "lw": 0, "pad": 0.8})

    def _arrow(self, tail: Any, head: Any, bend: float, share: float, colour: str) -> None:
        from matplotlib.patches import FancyArrowPatch

        arrow = FancyArrowPatch(
            tuple(tail),
            tuple(head),
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=12 * self.scale,
            linewidth=(0.4 + 1.8 * share) * self.scale,
            shrinkA=0,
            shrinkB=0,
            color=colour,
        )
        self.ax.add_patch(arrow)

    def _text(self, place: np.ndarray, text: str, colour: str, size: float, **style: Any) -> None:
        centred = {"ha": "center", "va": "center", "zorder": 4}
        self.ax.text(
            *place, text, color=colour, size=max(size * self.scale, 6.5), **centred, **style
        )
