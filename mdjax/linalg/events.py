"""What is known about each value: the one description that every probability is asked in."""

from typing import NamedTuple

from jaxtyping import Array


class Events(NamedTuple):
    """Exact values and intervals. The arrays broadcast; variables are on the last axis.

    Which fields are ``None`` is known when tracing, so each form compiles only what it needs:

    - ``Events(y)``: the value is ``y``.
    - ``Events(y, censored)``: where ``censored``, the value exceeds ``y``.
    - ``Events(y, censored, upper)``: where ``censored``, the value lies in ``(y, upper]``;
      elsewhere ``upper`` is ignored. ``y = -inf`` leaves the interval open below, so that it
      takes in an atom at zero.
    - ``Events(None, upper=upper)``: the value is at most ``upper``.
    """

    y: Array | None
    censored: Array | None = None
    upper: Array | None = None
