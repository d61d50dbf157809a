"""A progress bar that appears only in a long wait, and only where someone is watching.

A thread of its own draws it, since the one that works may wait minutes for the compiler.
"""

import functools
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Self

import jax

_PATIENCE = 1.5  # seconds before the bar appears unasked
_TICK = 0.25  # seconds between drawings
_PLAIN = "{desc} [{elapsed}{postfix}]"  # the form of a wait that has no count
# JAX reports the start and the end of tracing, lowering and compiling under this name.
_COMPILE = "/jax/core/compile/"

# The stages of compilation that each thread is inside.
_compiling: dict[int, int] = {}
# The bar of a job that has no count of its own, which its stages take over.
_lent: ContextVar["_Bar | None"] = ContextVar("lent", default=None)
# The jobs that are under way, in any thread.
_open: set["Progress"] = set()
# The start and the end of the latest wait outside any job.
_waited = -math.inf, -math.inf


class Progress:
    """Reports a count and the best objective. ``wanted=None`` leaves it to the surroundings.

    One without a ``total`` spans a whole job, and shows the counts of those inside it. One
    that has ``waited`` so many seconds already is no fit, and leaves no line behind.
    """

    def __init__(
        self,
        wanted: bool | None,
        total: int | None = None,
        unit: str = "",
        waited: float | None = None,
    ) -> None:
        self.wanted, self.total, self.unit, self.waited = wanted, total, unit, waited
        self.shown = _watched() if wanted is None else bool(wanted)
        self._bar: _Bar | None = None
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        _open.add(self)
        self._exits.callback(_open.discard, self)
        if self.shown:
            self._bar = _lent.get()
            if self._bar is None:
                self._bar = _Bar(
                    0 if self.wanted else _PATIENCE - (self.waited or 0), self.waited is None
                )
                self._exits.callback(self._bar.close)
            self._bar.state = 0, self.total, self.unit, None
            token = _lent.set(self._bar if self.total is None else None)
            self._exits.callback(_lent.reset, token)
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def update(self, done: int, value: float | None = None) -> None:
        if self._bar is not None:
            self._bar.state = done, self.total, self.unit, value


@contextmanager
def waiting(wanted: bool | None = None) -> Iterator[None]:
    """Progress for work that has no count, unless it is a part of a job that has its own say.

    Waits that follow closely on each other count as one.
    """
    global _waited
    if _open or (wanted is None and not _watched()):
        yield
        return
    now = time.monotonic()
    began = _waited[0] if now - _waited[1] < _TICK else now
    try:
        with Progress(wanted, waited=now - began):
            yield
    finally:
        _waited = began, time.monotonic()


class _Bar:
    """Draws its ``state``: the count, the total, their unit and the best objective."""

    def __init__(self, patience: float, fit: bool) -> None:
        _listen()
        self._fit = fit
        self.state: tuple[int, int | None, str, float | None] = 0, None, "", None
        self._due, self._closed = time.monotonic() + patience, threading.Event()
        self._tqdm: Any = None
        self._thread = threading.Thread(target=self._tick, name="mdjax progress", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._draw()
        if self._tqdm is not None:
            self._tqdm.close()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            self._draw()

    def _draw(self) -> None:
        if time.monotonic() < self._due:
            return
        done, total, unit, value = self.state
        if self._tqdm is None:
            from tqdm.auto import tqdm

            title, plain = ("fit", None) if self._fit else ("mdjax", _PLAIN)
            self._tqdm = tqdm(None, title, total, self._fit, unit=unit or "it", bar_format=plain)
        bar = self._tqdm
        bar.bar_format = None if total or self._fit else _PLAIN
        if total != bar.total:
            bar.reset(total)
        notes = [] if value is None else [f"best {value:.4f}"]
        notes += ["compiling"] * bool(_compiling)
        bar.n, bar.unit = done, unit or "it"
        bar.set_postfix_str(", ".join(notes or ["starting" if self._fit else "working"]))


@functools.cache
def _listen() -> None:
    def count(change: int, event: str, *_: Any, **__: Any) -> None:
        if event.startswith(_COMPILE):
            thread = threading.get_ident()
            if (depth := _compiling.pop(thread, 0) + change) > 0:
                _compiling[thread] = depth

    jax.monitoring.register_scalar_listener(functools.partial(count, 1))
    jax.monitoring.register_event_duration_secs_listener(functools.partial(count, -1))


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
