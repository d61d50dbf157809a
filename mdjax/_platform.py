"""Which kind of device a program is being made for, and how it is compiled there."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

_settings: dict[str, Any] = {}


def setting(name: str, default: Any) -> Any:
    """A context that changes what a program computes, and so is a part of its identity."""
    _settings[name] = jax.make_user_context(default)
    return _settings[name]


def own_settings() -> dict[str, Any]:
    return {name: context.value for name, context in _settings.items()}


# Within `forced(True)` programs take the accelerator's layout on any device, as tests need.
forced = setting("forced", None)

# JAX 0.10 has a second CPU code generator, which compiles in half the time and gives slower loops
# over long arrays. Later versions abort on the option.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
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


def compiler_options(sizes: Sequence[int]) -> dict[str, Any] | None:
    """The options for a program whose arrays have these sizes."""
    return None if accelerated() or max(sizes, default=0) > _SHORT else _QUICK
