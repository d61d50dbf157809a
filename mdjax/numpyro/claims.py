"""Whether the program around `sample_model` needs a centred site under its own name.

Handlers are asked on NumPyro's stack. Kernels and guides tell a model nothing of themselves, so
they are found among its callers.
"""

import inspect
from collections.abc import Collection, Iterator
from functools import partial
from types import FrameType
from typing import Any, NamedTuple

import jax
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import HMC, HMCECS, SVI, CustomGibbs, Gibbs, init_to_value
from numpyro.infer.autoguide import AutoDelta, AutoGuide
from numpyro.primitives import _PYRO_STACK

from mdjax.numpyro.centred import SUFFIX

# The functions of NumPyro that map unconstrained numbers through the bijections of each trace.
_TRACE_ANEW = {"potential_energy", "constrain_fn", "get_transforms", "initialize_model"}


class Claim(NamedTuple):
    """What a program asks of a site.

    Attributes:
        taken: It sets or lists the site by its name, which must therefore be the one drawn.
        anew: It keeps no bijection from one trace to the next, so that may follow the centre.
        start: A value at which it only starts the site.
    """

    taken: bool = False
    anew: bool = False
    start: Any = None


def claim_on(name: str, prior: Distribution, movers: Collection[str]) -> Claim:
    """Go outwards through the handlers as a sample site would, but leave nothing in a trace.

    ``movers`` are the names of the sites that its centre may depend on.
    """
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
    start, callers = None, list(_callers())
    for handler in _PYRO_STACK[::-1]:
        if isinstance(
            handler, handlers.scope | handlers.block | handlers.condition | handlers.substitute
        ):
            with handlers.block():
                handler.process_message(message)
        if message["value"] is not None:
            return Claim(taken=True, anew=_traces_anew(callers))
        if _names(handler, message):
            return Claim(taken=True)
        if message.get("stop"):
            break
        strategy = getattr(handler, "substitute_fn", None)
        if isinstance(strategy, partial) and strategy.func is init_to_value:
            start = strategy.keywords["values"].get(message["name"])
    scope = message["name"].removesuffix(name)
    movers = {scope + mover for mover in movers}
    if any(_lists(frame, message["name"], movers) for frame in callers):
        return Claim(taken=True, anew=_traces_anew(callers))
    return Claim(start=start)


def replays_a_guide() -> bool:
    """Whether the model is being run against the draws of a guide."""
    return any(isinstance(handler, handlers.replay) for handler in _PYRO_STACK)


def point_guides() -> set[AutoDelta]:
    """The guides that are running the model, and whose ``median`` holds only what is drawn."""
    owners = (frame.f_locals.get("self") for frame in _callers())
    return {owner for owner in owners if isinstance(owner, AutoDelta)}


def _names(handler: Any, message: dict[str, Any]) -> bool:
    """Whether a handler singles out a site that it gives no value when asked."""
    name = message["name"]
    if isinstance(handler, handlers.replay):
        return handler.trace.get(name, {}).get("type") == "sample"
    if isinstance(handler, handlers.do):
        return name in (handler.data or ())
    if isinstance(handler, handlers.reparam):
        return isinstance(handler.config, dict) and name in handler.config
    if isinstance(handler, handlers.block):
        own, centred, stranger = (
            handler.hide_fn(message | {"name": name + end}) for end in ("", SUFFIX, ".")
        )
        return own != centred == stranger
    return False


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("numpyro.infer."):
            yield frame


def _traces_anew(callers: list[FrameType]) -> bool:
    owners = (frame.f_locals.get("self") for frame in callers)
    keeps = any(isinstance(owner, AutoGuide | Gibbs | HMCECS) for owner in owners)
    return not keeps and any(frame.f_code.co_name in _TRACE_ANEW for frame in callers)


def _lists(frame: FrameType, name: str, movers: Collection[str]) -> bool:
    """Whether a kernel or an optimisation that is being set up has to find this name."""
    owner, start = frame.f_locals.get("self"), frame.f_locals.get("init_params")
    if isinstance(owner, SVI) and isinstance(owner.guide, AutoGuide):
        return f"{name}_{owner.guide.prefix}_loc" in (start or ())
    started = isinstance(owner, Gibbs) and name in (start or ())
    return started or _kernel_lists(owner, name, movers)


def _kernel_lists(kernel: Any, name: str, movers: Collection[str]) -> bool:
    if isinstance(kernel, HMC):
        options = (kernel._dense_mass, kernel._inverse_mass_matrix)
        return any(name in block for x in options if isinstance(x, list | dict) for block in x)
    if isinstance(kernel, Gibbs):
        for block, sites in kernel.blocks:
            listed = sites if isinstance(sites, tuple) else ()
            # A conditional law that is written by hand is given the site, not its distance.
            by_hand = isinstance(block, CustomGibbs) and any(site in movers for site in listed)
            if by_hand or name in listed or _kernel_lists(block, name, movers):
                return True
    if isinstance(kernel, CustomGibbs):
        function = getattr(kernel._gibbs_fn, "func", kernel._gibbs_fn)
        return inspect.isfunction(function) and name in function.__code__.co_consts
    if isinstance(kernel, HMCECS) and inspect.isfunction(kernel._proxy):
        return name in inspect.getclosurevars(kernel._proxy).nonlocals.get("reference_params", ())
    return False
