"""All that depends on the platform: a CPU wants blocks that stay in its cache, and an accelerator
wants few and large operations that never wait for the host.

The choice is made when a program is lowered. The functions of `with_pullback` are traced only
then, so inside them `accelerated` knows the platform. Elsewhere `by_platform` traces both forms.
"""

from collections.abc import Callable
from typing import Any

from jax import lax

from mdjax._platform import accelerated, forced

__all__ = ["accelerated", "by_platform", "forced"]


def by_platform(on_cpu: Callable[..., Any], on_accelerator: Callable[..., Any], *args: Any) -> Any:
    """One of two forms of a function. Only the one for the platform is compiled."""
    if forced.value is not None:
        return (on_accelerator if forced.value else on_cpu)(*args)
    return lax.platform_dependent(*args, cpu=on_cpu, default=on_accelerator)
