"""Points in the far tails of the posterior of a series, at which a moment's integrand must have died away.

The quasi-random points end about four normal scores out, and would give a finite sum for a moment that has none.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._models.exact_posterior import ExactPosterior
from jaxcensor._models.quadrature.joint import QuadraturePosterior
from jaxcensor._models.rate_model import Coordinate
from jaxcensor._models.series.points import PointSet
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.elementary import safe_log
from jaxcensor._numerics.plane.mesh import Mesh, panel_weights
from jaxcensor._numerics.plane.table import Strip, Table

# The points have whole normal scores, about so far from the middle, and come from so many directions.
_RADIUS, _DIRECTIONS = 7, 256


@functools.cache
def _scores(parameters: int) -> np.ndarray:
    """A row for each parameter and one for a future lifetime, which half of the directions leave at its median."""
    from scipy import special
    from scipy.stats import qmc

    def sphere(dimensions: int) -> np.ndarray:
        even = special.ndtri(qmc.Sobol(dimensions, scramble=False).random(_DIRECTIONS) + 0.5 / _DIRECTIONS)
        rays = np.concatenate([even, np.sign(even), np.eye(dimensions), -np.eye(dimensions)])
        return np.rint(_RADIUS * rays / np.linalg.norm(rays, axis=1, keepdims=True)).astype(np.int32)

    return np.unique(np.concatenate([np.pad(sphere(parameters), ((0, 0), (0, 1))), sphere(parameters + 1)]), axis=0).T


def _ladder(dtype: Any) -> Array:
    """The log-odds of the whole scores."""
    from scipy import special

    scores = np.arange(-_RADIUS, _RADIUS + 1)
    return jnp.asarray(special.log_ndtr(scores) - special.log_ndtr(-scores), dtype)


def _log_masses(mesh: Mesh, logs: Array) -> Array:
    """The log of the mass at each node, from the log-density there."""
    sizes = mesh.scale * mesh.stretches() * panel_weights(logs)
    return jnp.where((sizes > 0) & ~jnp.isnan(logs), logs + safe_log(sizes), -jnp.inf).ravel()


def _rungs(log_masses: Array, values: Array) -> Array:
    """The values at the levels of the ladder. Sums of masses are rough, but keep their size however far out."""
    masses = jax.nn.softmax(log_masses)
    below, above = (jax.lax.cumsum(masses, reverse=side) - masses / 2 + 1e-30 for side in (False, True))
    return jnp.interp(_ladder(values.dtype), jnp.log(below) - jnp.log(above), values)


def _on_plane(table: Table, outer: np.ndarray, inner: np.ndarray) -> tuple[Array, Array]:
    """Both variables of the points on some rungs."""

    def along(strip: Strip) -> tuple[Array, Array]:
        if strip.mesh is None or strip.logs is None:
            return strip.level, jnp.zeros_like(_ladder(strip.level.dtype))
        logs = _log_masses(strip.mesh, strip.logs)
        return strip.level + jax.nn.logsumexp(logs), _rungs(logs, strip.mesh.points().ravel())

    (levels, rungs), nodes = table.each(along), table.mesh.points()
    places = _rungs(_log_masses(table.mesh, levels.reshape(nodes.shape)), jnp.arange(nodes.size, dtype=nodes.dtype))
    rows = jnp.rint(places).astype(jnp.int32)[outer]
    return nodes.ravel()[rows], rungs[rows, inner]


class FarPoints(PointSet):
    """Points about seven normal scores from the middle of the posterior, in all directions."""

    @staticmethod
    def of(parts: list[ExactPosterior]) -> "FarPoints":
        """From the posteriors of the causes."""
        rungs = iter(_scores(sum(len(part.model.parameters) for part in parts)) + _RADIUS)
        planes, variables = [], []
        for part in parts:
            own = [next(rungs) for _ in part.model.parameters]
            if isinstance(joint := part.joint(), QuadraturePosterior):
                plane = (quadrature := joint.quadrature()).plane
                found: Any = _on_plane(quadrature.whole_table()[0], own[0], own[-1])
            else:
                plane, found = None, joint.law(Coordinate("rate")).quantile(_ladder(float_type(parts)))[own[0]]
            planes.append(plane)
            variables.append(found)
        return FarPoints(tuple(part.model for part in parts), tuple(planes), tuple(variables))

    def further(self, quantiles: Callable[[Array], Array]) -> Array:
        return quantiles(_ladder(float_type(self)))[_scores(self.dimensions)[-1] + _RADIUS]

    def log_chances(self) -> Array:
        """The log of the chance of lying beyond each point, in its direction."""
        from scipy import special

        return jnp.asarray(special.log_ndtr(-np.linalg.norm(_scores(self.dimensions), axis=0)), float_type(self))
