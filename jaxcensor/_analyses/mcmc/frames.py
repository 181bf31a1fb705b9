"""Coordinates in which a posterior is roughly a unit normal, even if it has several peaks.

Each peak has a frame: its centre, and axes that make it round. The posterior is shared out among the peaks, and the
shares are laid over one another, each in its own frame. So a chain has no valley to cross, and each of its draws goes
back to a random peak. This is the Warp-U map of Wang, Jones and Meng, "Warp bridge sampling: the next generation".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.maximize import find_peak

Height = Callable[[Array], Array]


class Frame(NamedTuple):
    """The coordinates about one peak. ``axes`` is upper triangular."""

    centre: Array
    axes: Array

    def place(self, z: Array) -> Array:
        """The point that has these coordinates."""
        return self.centre + (self.axes * z).sum(-1)

    def log_density(self, height: Height, z: Array) -> Array:
        """The log posterior density of the coordinates, up to a constant."""
        return height(self.place(z))

    def draws(self, height: Height, key: Array, steps: Array) -> Array:
        """The points of the posterior that a chain's steps stand for."""
        return jax.vmap(self.place)(steps)


class Overlay(NamedTuple):
    """The frames of several peaks on a first axis, with their inverse axes and their heights. Some may coincide."""

    frames: Frame
    inverses: Array
    tops: Array

    def log_density(self, height: Height, z: Array) -> Array:
        """The log posterior density of the coordinates, up to a constant."""
        return jax.nn.logsumexp(self._log_shares(height, z))

    def draws(self, height: Height, key: Array, steps: Array) -> Array:
        """The points of the posterior that a chain's steps stand for."""
        draw = lambda key, z: self.frames.place(z)[jax.random.categorical(key, self._log_shares(height, z))]
        # One at a time, since each takes the likelihood of all the records at every peak.
        return jax.lax.map(lambda pair: draw(*pair), (jax.random.split(key, len(steps)), steps))

    def _log_shares(self, height: Height, z: Array) -> Array:
        points = self.frames.place(z)
        distances = (self.inverses * (points[:, None] - self.frames.centre)[:, :, None]).sum(-1)
        # A point belongs to each peak in proportion to that peak's normal approximation.
        owned = jnp.diagonal(jax.nn.log_softmax(self.tops - (distances**2).sum(-1) / 2))
        log_volumes = jnp.log(jnp.diagonal(self.frames.axes, axis1=1, axis2=2)).sum(-1)
        return jax.vmap(height)(points) + owned + log_volumes


def coordinates_about_peaks(height: Height, starts: Array) -> Frame | Overlay:
    """Climb from each row of ``starts``. Where that finds no curvature, the axes are those of the parameters."""
    identity = jnp.eye(starts.shape[1], dtype=starts.dtype)

    def climb(start: Array) -> Frame:
        peak = find_peak(height, start)
        return Frame(peak.point, jnp.where(peak.found, peak.axes, identity))

    if len(starts) == 1:
        return climb(starts[0])
    frames = jax.vmap(climb)(starts)
    tops = jax.vmap(height)(frames.centre)
    # A start with no density, such as that of a component with no weight, repeats the highest peak.
    usable = jnp.isfinite(tops)
    kept = jnp.where(usable, jnp.arange(len(starts)), jnp.argmax(jnp.where(usable, tops, -jnp.inf)))
    frames = Frame(frames.centre[kept], frames.axes[kept])
    inverses = jax.vmap(lambda axes: jax.scipy.linalg.solve_triangular(axes, identity))(frames.axes)
    return Overlay(frames, inverses, tops[kept] - tops[kept].max())
