"""What the handlers around `sample_model` hold for a site, asked before it is drawn."""

from functools import partial
from typing import Any, NamedTuple

import jax
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import init_to_value
from numpyro.primitives import _PYRO_STACK


class Claim(NamedTuple):
    """Whether the program sets a site by its name, and any value at which it only starts it."""

    taken: bool = False
    start: Any = None


def claim_on(name: str, prior: Distribution) -> Claim:
    """Go outwards through the handlers as a sample site would, but leave nothing in a trace."""
    # Init strategies answer for every latent site, and pass over one that is observed.
    message: Any = {
        "type": "sample",
        "name": name,
        "fn": prior,
        "args": (),
        "kwargs": {"rng_key": jax.random.key(0), "sample_shape": ()},
        "value": None,
        "scale": None,
        "is_observed": True,
        "intermediates": [],
        "cond_indep_stack": [],
        "infer": {},
    }
    start = None
    for handler in _PYRO_STACK[::-1]:
        if isinstance(
            handler, handlers.scope | handlers.block | handlers.condition | handlers.substitute
        ):
            with handlers.block():
                handler.process_message(message)
        if message["value"] is not None or message["name"] in _named_by(handler):
            return Claim(taken=True)
        if message.get("stop"):
            break
        strategy = getattr(handler, "substitute_fn", None)
        if isinstance(strategy, partial) and strategy.func is init_to_value:
            start = strategy.keywords["values"].get(message["name"])
    return Claim(start=start)


def replays_a_guide() -> bool:
    """Whether the model is being run against the draws of a guide."""
    return any(isinstance(handler, handlers.replay) for handler in _PYRO_STACK)


def _named_by(handler: Any) -> Any:
    """The sites of a handler that cannot be asked, as it would skip the message or act on it."""
    if isinstance(handler, handlers.replay):
        return [name for name, site in handler.trace.items() if site["type"] == "sample"]
    if isinstance(handler, handlers.do):
        return handler.data or ()
    if isinstance(handler, handlers.reparam) and isinstance(handler.config, dict):
        return handler.config
    return ()
