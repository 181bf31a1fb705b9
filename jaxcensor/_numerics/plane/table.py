"""The interfaces of a density and of a quantity, the quadrature rules, and the table of nodes of a fixed rule."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.plane.mesh import Mesh
from jaxcensor._numerics.plane.search import LogDensity, Summit, climb, reach
from jaxcensor._numerics.pytree import Pytree, static, subtree

# For each mesh of a fixed rule: how many probes find its ends, and the scale of its sinh map in widths of the peak.
_OUTER, _INNER = (11, 1.5), (8, 3.0)


class Rule(NamedTuple):
    """A quadrature rule: how many nodes are used, and how far they reach.

    Attributes:
        outer: The number of nodes in a panel of the outer mesh.
        inner: The same for an inner mesh.
        fall: A fixed rule ends where the log-density has fallen by this much.
        panels: The most panels of the outer and of an inner mesh, for an adaptive rule. None for a fixed rule.
    """

    outer: int
    inner: int
    fall: float = 0.0
    panels: tuple[int, int] | None = None


QUICK, FINE, ADAPTIVE = Rule(64, 36, 21.0), Rule(160, 72, 30.0), Rule(16, 16, panels=(64, 36))


class Section(NamedTuple):
    """A density along its inner variable, at one value of the outer.

    Attributes:
        level: The part of the log-density that is the same all along.
        place: A few numbers from which a quantity can be told at any point of it.
        log_density: The rest, elementwise; None if there is no inner variable.
        starts: A point on the slopes of each peak.
        unit: About how wide a peak is.
        error: The relative error of ``exp(level)``.
    """

    level: Array
    place: Any
    log_density: LogDensity | None = None
    starts: Any = None
    unit: Any = 1.0
    error: Any = 0.0


class Plane(Pytree, abc.ABC):
    """An unnormalised density of an outer real variable and, unless it is a line, an inner one."""

    @abc.abstractmethod
    def section(self, v: Array) -> Section:
        """The density at a scalar of the outer variable. It is NaN where it cannot be computed."""

    @abc.abstractmethod
    def starts(self) -> Array:
        """A value of the outer variable on the slopes of each peak."""

    @property
    def is_line(self) -> bool:
        """Whether there is no inner variable."""
        return False

    @property
    def is_separable(self) -> bool:
        """Whether sections differ in their level and place alone, so that one inner mesh serves all."""
        return False

    @property
    def is_opaque(self) -> bool:
        """Whether it may have peaks that cannot be reached by climbing from ``starts``, as a user's density may."""
        return True

    @property
    def is_known_proper(self) -> Any:
        """Whether it is sure to have a finite mass, however slowly it falls."""
        return False

    def summits(self) -> Summit:
        """The peaks along the outer variable, with the highest first."""
        return summits(jax.vmap(lambda v: _profile(self, v)[0]), self.starts(), 1.0)


class Quantity(Pytree, abc.ABC):
    """A real function on a plane. To have quantiles it must be monotone in the inner variable, or be of the outer."""

    @property
    def is_outer(self) -> bool:
        """Whether it is a function of the outer variable alone. Its methods then get that for ``x``, and no place."""
        return False

    def along(self, place: Any) -> Any:
        """Precompute what is constant along a section. The other methods take the result as their ``place``."""
        return place

    @abc.abstractmethod
    def at(self, place: Any, x: Array) -> Array:
        """Its value along a section, elementwise."""

    def crossing(self, place: Any, y: Array) -> tuple[Array, Array] | None:
        """The ``x`` at which it is ``y``, and the slope of that in ``y``, if they have a closed form."""
        return None


class Strip(NamedTuple):
    """A section evaluated at its nodes. ``logs`` holds the log-density there, without the level."""

    level: Array
    error: Array
    place: Any
    mesh: Mesh | None
    logs: Array | None


class Peak(NamedTuple):
    """The highest point of a plane, roughly. A line has no inner summit."""

    outer: Summit
    inner: Summit | None
    place: Any


class Table(Pytree):
    """A plane evaluated at its nodes.

    The first axis of ``strips`` runs over the outer nodes. If ``is_shared``, one inner mesh and its values serve all.
    """

    mesh: Mesh
    strips: Strip = subtree()
    peak: Peak = subtree()
    is_sound: Array = subtree()
    is_shared: bool = static()

    def each(self, function: Callable[[Strip], Any]) -> Any:
        """A function of each strip. Those of an adaptive mesh go a panel at a time, which bounds the memory."""
        if len(self.mesh.starts) > 1:
            return map_in_chunks(jax.checkpoint(function), self.strips, self.mesh.size)
        return jax.vmap(function, (_axes(self.is_shared),))(self.strips)


def _axes(is_shared: bool) -> Any:
    return Strip(0, 0, 0, None, None) if is_shared else 0  # type: ignore[arg-type]


def summits(log_density: LogDensity, starts: Array, unit: Any) -> Summit:
    """The peak uphill of each start, with the highest first."""
    unit = jnp.asarray(unit, starts.dtype)
    if len(starts) == 1:
        return jax.tree.map(lambda x: x[None], climb(log_density, starts[0], unit))
    found = jax.vmap(lambda start: climb(log_density, start, unit))(starts)
    return jax.tree.map(lambda x: x[jnp.argsort(-found.height)], found)


def highest(found: Summit) -> Summit:
    """The first of some summits."""
    return jax.tree.map(lambda x: x[0], found)


def _profile(plane: Plane, v: Array) -> tuple[Array, Array]:
    """Two rough values of the log of a section's mass: a smooth one for climbing, and a closer one by Laplace."""
    section = plane.section(v)
    if section.log_density is None or plane.is_separable:
        return section.level, section.level
    top = highest(summits(section.log_density, section.starts, section.unit))
    return section.level + top.height + jnp.log(section.unit), section.level + top.height + jnp.log(top.width)


def peak_at(plane: Plane, outer: Summit) -> Peak:
    """The peak of the section through an outer summit."""
    section = plane.section(outer.point)
    if section.log_density is None:
        return Peak(outer, None, section.place)
    return Peak(outer, highest(summits(section.log_density, section.starts, section.unit)), section.place)


def lay(plane: Plane, rule: Rule) -> Table:
    """The table of a fixed rule. Its nodes cover one peak, so ``is_sound`` is false if the plane has several."""
    fixed = jax.lax.stop_gradient(plane)
    found = fixed.summits()
    peak = peak_at(fixed, top := highest(found))
    if peak.inner is not None and not plane.is_separable:
        top = top._replace(height=top.height + jnp.log(peak.inner.width / fixed.section(top.point).unit))
    laplace = jax.vmap(lambda v: _profile(fixed, v)[1])
    mesh, is_sound = _one_panel(laplace, top, 1.0, rule.fall, rule.outer, *_OUTER)

    def strip(v: Array) -> Strip:
        section, frozen = plane.section(v), fixed.section(v)
        error = jnp.asarray(frozen.error, v.dtype)
        if section.log_density is None or frozen.log_density is None:
            return Strip(section.level, error, section.place, None, None)
        top = highest(summits(frozen.log_density, frozen.starts, frozen.unit))
        inner, is_sound = _one_panel(frozen.log_density, top, frozen.unit, rule.fall, rule.inner, *_INNER)
        error = error + ~(is_sound & (len(frozen.starts) == 1))
        return Strip(section.level, error, section.place, inner, section.log_density(inner.points()[0])[None])

    strips = jax.vmap(strip, out_axes=_axes(plane.is_separable))(mesh.points()[0])
    return Table(mesh, strips, peak, is_sound & (len(found.point) == 1), plane.is_separable)


def _one_panel(
    f: LogDensity, top: Summit, unit: Any, fall: float, size: int, rungs: int, even: float
) -> tuple[Mesh, Array]:
    distances, is_sound = reach(f, top, jnp.asarray(unit, top.point.dtype), fall, rungs)
    left, right = jnp.arcsinh(distances / (even * top.width))
    return Mesh(top.point, even * top.width, -left[None], right[None], None, size), is_sound
