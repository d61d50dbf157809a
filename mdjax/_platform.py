"""Which kind of device a program is being made for."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

# Within `forced(True)` programs take the accelerator's layout on any device, as tests need.
forced = jax.make_user_context(None)


def accelerated() -> bool:
    """Whether to lay work out for an accelerator: as forced, or else as the default device is."""
    if forced.value is not None:
        return bool(forced.value)
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) != "cpu"


def lowering_for(platforms: Sequence[str]) -> AbstractContextManager[Any]:
    """Let `accelerated` follow the platforms of the program that is being lowered."""
    wanted = any(platform != "cpu" for platform in platforms)
    return forced(wanted) if forced.value is None and wanted != accelerated() else nullcontext()
