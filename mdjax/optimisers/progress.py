"""A progress bar that appears only on long fits, and only where someone is watching."""

import sys
import time
from typing import Any, Self

_PATIENCE = 2.0  # seconds before the bar appears unasked


class Progress:
    """Reports a count and the best objective. ``wanted=None`` leaves it to the surroundings."""

    def __init__(self, wanted: bool | None, total: int, unit: str) -> None:
        self.total, self.unit = total, unit
        self.shown = _watched() if wanted is None else bool(wanted)
        self.due = time.monotonic() + (0 if wanted else _PATIENCE)
        self.bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def update(self, done: int, value: float) -> None:
        if not self.shown or time.monotonic() < self.due:
            return
        if self.bar is None:
            from tqdm.auto import tqdm

            self.bar = tqdm(total=self.total, desc="fit", unit=self.unit, initial=done)
        self.bar.set_postfix_str(f"best {value:.4f}", refresh=False)
        self.bar.update(done - self.bar.n)


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
