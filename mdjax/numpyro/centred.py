"""A site whose centre moves with other sites, drawn as its distance from that centre.

Autoguides and Gibbs kernels keep the bijections of their first trace, so none may depend on another
site. Yet in raw units the log rates lie on a thin ridge along their centre, which no sampler could
follow. The distance has neither fault.

A draw ends in the typical row that it was measured at. So it means the same to a model that is
called with other data, and to `posterior_model`, which sees none.
"""

import copy
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from mdjax._arrays import as_float
from mdjax.linalg.chain import join
from mdjax.numpyro.centres import centre
from mdjax.numpyro.normals import Bijection, Image, Normals, Stretch
from mdjax.numpyro.sites import Layout, Site
from mdjax.parameters.description import Values

SUFFIX = ".centred"


class WithRow(Bijection):
    """A `Stretch`, and after its values a row of constants."""

    axes = 1

    def __init__(self, stretch: Stretch, row: Array) -> None:
        self.stretch, self.row = stretch, row

    def __call__(self, x: Any) -> Array:
        return join(self.stretch(x), self.row)

    def _inverse(self, y: Any) -> Array:
        return self.stretch.inv(self.head(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self.stretch.log_abs_det_jacobian(x, None)

    def forward_shape(self, shape: Any) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + self.row.shape[-1])

    def inverse_shape(self, shape: Any) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - self.row.shape[-1])

    def tree_flatten(self) -> tuple:
        return (self.stretch, self.row), (("stretch", "row"), {})

    def reaches(self, y: Array) -> Array:
        return self.stretch.reaches(self.head(y))

    def head(self, y: Any) -> Array:
        return as_float(y)[..., : -self.row.shape[-1]]


class Centred(dist.Distribution):
    """Normal distances from a centre, followed by the typical row."""

    pytree_data_fields = ("distances", "row", "centre")

    def __init__(self, distances: Normals, row: Array) -> None:
        self.distances, self.row, self.centre = distances, row, distances.stretch.loc
        super().__init__((), self._bijection.forward_shape(distances.event_shape))

    @property
    def support(self) -> constraints.Constraint:
        return Image(self._bijection)

    @property
    def _bijection(self) -> WithRow:
        return WithRow(self.distances.stretch, self.row)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return join(self.distances.sample(key, sample_shape), self.row)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.distances.log_prob(self._bijection.head(value))

    def at(self, centre: Array) -> "Centred":
        """The same law, told where the other sites now put the centre."""
        moved = copy.copy(self)
        moved.centre = centre
        return moved

    def packed(self, value: Array) -> Array:
        """The draw that stands for a value of the site."""
        return join(value - self.centre, self.row)

    def uncentred(self, origin: Array | None = None) -> Normals:
        """The law of the site itself. Its bijection starts at ``origin``, or else at the centre."""
        stretch = self.distances.stretch
        law = (stretch.scale, stretch.form, self.distances.event_shape)
        still = None if origin is None else Normals(origin, *law).stretch
        return Normals(self.centre, *law, still)


def unpacked(layout: Layout, site: Site, draw: Array, draws: Values) -> Array:
    """The value of a site, from a draw of `Centred` and those of the other sites."""
    distances, row = jnp.split(draw, site.shape, -1)
    return distances + centre(layout, site, row, draws)
