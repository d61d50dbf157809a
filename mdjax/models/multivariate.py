"""What the multivariate families share."""

import abc
from collections.abc import Sequence
from typing import Any

from mdjax.models.base import Model
from mdjax.models.structures import check_count

# The structures whose chain always starts in its first phase.
ONE_START = ("coxian", "gerlang", "erlang")


class Multivariate(Model):
    """A law of several variables, which lie on the last axis of every argument and result."""

    @property
    @abc.abstractmethod
    def _variables(self) -> int:
        """The number of variables."""


def for_each(name: str, value: Any, count: int) -> list[Any]:
    """One entry for each variable, from a list of them or from one that serves all."""
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries, but there are {count} variables")
    return list(value)


def check_variables(variables: Any) -> int:
    return check_count("variables", variables)
