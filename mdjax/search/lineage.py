"""What the search for one model hands on to that for a larger one with the same coordinates."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from mdjax.objective.coordinates import Space
from mdjax.optimisers.loop import Run
from mdjax.parameters.description import Rows
from mdjax.search.candidate import reachable, single_chain


class Ancestor(NamedTuple):
    """The optima of a single chain, whose first ``phases`` phases are all that it reaches.

    Attributes:
        pattern: The entries of the start and of the chain that it uses.
        leaders: Gives its best runs as they now stand, the best first.
    """

    space: Space
    phases: int
    pattern: np.ndarray
    leaders: Callable[[], list[Run]]

    def point(self, run: Run) -> np.ndarray:
        """Coordinates that give the law of a run in any model that contains this one."""
        x = np.array(run.x)
        # A row with nothing free has no direction, which it needs where it gains a choice.
        for name, part in self.space.split(x).items():
            if isinstance(p := self.space.parameters[name], Rows):
                still = ~np.asarray(p.free).any(1, keepdims=True) & ~p.diagonal
                part[still] = np.sqrt(p.value[still])
        return x


class Lineage:
    """Fits to the same rows, of chains that are padded to one size."""

    def __init__(self) -> None:
        self._ancestors: list[Ancestor] = []

    @contextmanager
    def followed(self) -> Iterator[None]:
        """Let the searches inside draw on this lineage, and add to it."""
        token = current.set(self)
        try:
            yield
        finally:
            current.reset(token)

    def add(self, space: Space, leaders: Callable[[], list[Run]]) -> None:
        self._ancestors.insert(0, Ancestor(space, *_outline(space), leaders))

    def parents(self, space: Space) -> list[Ancestor]:
        """The largest of the models that this one contains."""
        _, pattern = _outline(space)
        inside = [x for x in self._ancestors if _contains(pattern, x.pattern) and x.leaders()]
        return [
            x
            for i, x in enumerate(inside)
            if not any(_contains(later.pattern, x.pattern) for later in inside[:i])
        ]


current: ContextVar[Lineage | None] = ContextVar("lineage", default=None)


def _contains(pattern: np.ndarray, other: np.ndarray) -> bool:
    return not (other & ~pattern).any()


def _outline(space: Space) -> tuple[int, np.ndarray]:
    names = single_chain(space.parameters)
    assert names is not None
    phases = len(reachable(space.parameters)[names[1]].value)
    pattern = np.vstack([space.parameters[name].value for name in names]) > 0
    pattern[1 + phases :] = False
    return phases, pattern
