"""Which kind of device a program is being made for, and how it is compiled there."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax.extend.core import take_current_trace

# Within `forced(True)` programs take the accelerator's layout on any device, as tests need.
forced = jax.make_user_context(None)

# JAX 0.10 has a second CPU code generator, which compiles in half the time and gives slower loops
# over long arrays. Later versions abort on the option.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
_SHORT = 4096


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


def compiles_quickly(arguments: Any) -> bool:
    """Whether a call should take `QUICK_OPTIONS`: an outermost one, on a CPU, with short arrays."""
    if QUICK_OPTIONS is None or accelerated():
        return False
    with take_current_trace() as trace:
        if type(trace).__name__ != "EvalTrace":
            return False
    # A plain integer may be the length of a result, such as a sample.
    sizes = (x if type(x) is int else getattr(x, "size", 0) for x in jax.tree.leaves(arguments))
    return all(isinstance(size, int) and size <= _SHORT for size in sizes)
