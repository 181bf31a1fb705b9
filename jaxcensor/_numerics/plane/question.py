"""A question about a quantity on a plane, and its answer from a table, with the error of each part."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.plane.mesh import Mesh, Running, TailMasses, panel_sums
from jaxcensor._numerics.plane.projection import Course, Projection
from jaxcensor._numerics.plane.sums import Sums, sum_up, total
from jaxcensor._numerics.plane.table import Quantity, Strip, Table
from jaxcensor._numerics.pytree import Pytree, static


def tolerance(like: Array) -> float:
    """The largest estimated relative error at which an answer is accepted."""
    return by_precision(like, 2e-7, 1e-4)


def smallest_tail(like: Array) -> float:
    """The smallest mass that is computed to relative precision. Below it the error is absolute."""
    return by_precision(like, 1e-30, 1e-6)


class Question(Pytree):
    """What to compute on a plane, besides its mass. The functions are pytrees.

    Attributes:
        weights: A function from the quantity to a ``(log, factor)`` for each ``exp(log) * factor`` whose mean is
            wanted.
        locate: A function from the quantity's ``Projection`` to a vector of points, and a result that depends on the
            tails at those points.
        resolution: A function from a point to its allowed error, divided by the tolerance.
        density_tolerance: If the result depends on the density at the points, its allowed error in tolerances.
        is_negligible: A function that says whether a point matters so little that three digits of its tail will do.
    """

    quantity: Quantity | None = None
    weights: Callable[[Array], list[tuple[Array, Array]]] | None = None
    locate: Callable[[Projection], tuple[Array, Any]] | None = None
    resolution: Callable[[Array], Array] | None = None
    density_tolerance: float = static(default=0.0)
    is_negligible: Callable[[Array], Array] | None = None

    @property
    def is_inner(self) -> bool:
        """Whether the quantity changes along a section."""
        return self.quantity is not None and not self.quantity.is_outer


class Answer(NamedTuple):
    """The results of a question, each of which is valid only where its flag says so.

    Attributes:
        logs: With ``factors``, the mass and then the mean of each weight, as ``exp(log) * factor``.
        holds: For each of those integrals, whether it met the tolerance.
        is_open: For each, whether its integrand rose again before it became negligible, or was infinite.
        is_cut_short: For each, whether it missed the tolerance because of what lies beyond the mesh.
        meets_infinity: Whether the quantity itself was infinite.
        located: The result of ``locate``.
        is_located: Whether that result met the tolerance.
    """

    logs: Array
    factors: Array
    holds: Array
    is_open: Array
    is_cut_short: Array
    meets_infinity: Array
    located: Any
    is_located: Array


class StripSums(NamedTuple):
    """One strip's sum of each function as ``exp(log) * factor``, with its size and its error in the same unit.

    Attributes:
        course: The ``Course`` of the quantity, if points are to be located on it.
        span: The first and the last position that count, if there is an inner variable.
    """

    logs: Array
    factors: Array
    sizes: Array
    errors: Array
    meets_infinity: Array
    course: Any
    span: Any


class Findings(NamedTuple):
    """An answer, and what refining needs to know of it.

    Attributes:
        excess: For each integrand and outer panel, the error over the tolerance.
        is_upper: For each point, whether its smaller tail is the upper, and ``log_tails`` the mass allowed for there.
    """

    answer: Answer
    excess: Array
    values: Array
    sums: Sums
    points: Array
    is_upper: Array
    log_tails: Array


def weighted(question: Question, logs: Array, values: Array | None) -> list[tuple[Array, Array]]:
    """The logarithm and the factor of a density, alone and times each weight of the quantity's values."""
    weights = [] if question.weights is None or values is None else question.weights(values)
    products = ((jnp.where(logs == -jnp.inf, logs, logs + log), factor) for log, factor in weights)
    return [(logs, jnp.ones_like(logs)), *products]


def stacked(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The pairs of ``weighted`` as two arrays."""
    return jnp.stack([log for log, _ in pairs]), jnp.stack([factor for _, factor in pairs])


def values_on(question: Question, place: Any, mesh: Mesh, logs: Array) -> Array | None:
    """The quantity at the nodes. Where the density is 0 or unknown, it is taken where it can spoil no gradient."""
    if question.quantity is None:
        return None
    return question.quantity.at(place, jnp.where(jnp.isfinite(logs), mesh.points(), mesh.centre))


def sum_strip(question: Question, strip: Strip, values: Array | None = None) -> StripSums:
    """Sum one strip. ``values`` are those of the quantity, if they are known."""
    if strip.mesh is None or strip.logs is None:
        one = jnp.ones(1, strip.level.dtype)
        return StripSums(strip.level[None], one, one, strip.error[None], jnp.asarray(False), None, None)
    place = question.quantity.along(strip.place) if question.quantity and question.is_inner else None
    if question.is_inner and values is None:
        values = values_on(question, place, strip.mesh, strip.logs)
    pairs = weighted(question, strip.logs, values)
    if strip.mesh.guard is None:
        # One at a time, the density is summed once for all the sections that share it.
        each = [sum_up(strip.mesh, log[None], factor[None], whole=True) for log, factor in pairs]
    else:
        each = [sum_up(strip.mesh, *stacked(pairs))]
    gathered = lambda part: jnp.concatenate([part(sums) for sums in each])
    envelope, sums = gathered(lambda sums: total(sums.envelope)), each[0]
    unit = jnp.where(envelope == 0, 1, envelope)
    errors = gathered(lambda sums: jnp.maximum(sums.errors.sum(-1) - sums.slack, 0)) / unit + strip.error
    logs = gathered(lambda sums: sums.log_scale) + safe_log(envelope)
    logs = strip.level + jnp.where(gathered(lambda sums: sums.is_open), jnp.inf, logs)
    factors, sizes = gathered(lambda sums: total(sums.values)), gathered(lambda sums: total(jnp.abs(sums.values)))
    course = None
    if question.locate is not None and values is not None and question.quantity is not None:
        running = Running.of(strip.mesh, sums.values[0])
        course = Course.of(
            question.quantity, place, running, sums.errors[0] / jnp.fmax(total(sums.envelope)[0], 1e-30), values
        )
    span = jnp.stack([sums.span[:, 0].min(), sums.span[:, 1].max()])
    infinite = _meets_infinity(values, sums)
    return StripSums(logs, factors / unit, sizes / unit, errors, infinite, course, span)


def _meets_infinity(values: Array | None, sums: Sums) -> Array:
    return jnp.asarray(False) if values is None else ((values == jnp.inf) & (sums.envelope[0] > 0)).any()


def sum_outer(question: Question, mesh: Mesh, strip_sums: StripSums) -> Findings:
    """Integrate the sums of all strips along the outer mesh."""
    by_node = lambda x: x.T.reshape(-1, len(mesh.starts), mesh.size)
    logs, factors, sizes, errors = map(by_node, strip_sums[:4])
    values = None
    if not question.is_inner:
        values = values_on(question, None, mesh, logs[0])
        logs, factors = stacked(weighted(question, logs[0], values))
        # A weight may lift a section whose mass is a mere guess, and nothing is known from there on.
        logs = logs.at[1:].set(jnp.where(errors > 0.3, jnp.nan, logs[1:]))
        sizes = jnp.abs(factors)
        errors = errors * sizes
    sums = sum_up(mesh, logs, factors)
    envelope = jax.lax.stop_gradient(sums.envelope)
    over_nodes = lambda x: panel_sums(jnp.where(envelope > 0, envelope * x, 0))
    errors, limit = sums.errors + over_nodes(errors), tolerance(logs)
    allowed = limit * over_nodes(sizes).sum(-1) + sums.slack
    excess, totals = _ratio(errors, allowed[:, None]), total(sums.values)
    mass = jnp.where(totals[0] > 0, totals[0], 1)
    holds = (excess.sum(-1) <= 1) & ~sums.is_open & jnp.isfinite(totals) & (totals[0] > 0)
    answer = Answer(
        (sums.log_scale - sums.log_scale[0]).at[0].set(sums.log_scale[0] + jnp.log(mass)),
        totals / mass,
        holds & holds[0],
        sums.is_open,
        sums.beyond > allowed,
        _meets_infinity(values, sums) | (strip_sums.meets_infinity & (envelope[0].ravel() > 0)).any(),
        None,
        holds[0],
    )
    nothing = jnp.zeros(0, logs.dtype)
    findings = Findings(
        answer, jnp.where(sums.is_open[:, None], 0, excess), sums.values, sums, nothing, nothing > 0, nothing
    )
    if question.locate is None or question.quantity is None:
        return findings
    if values is None:
        return _locate(question, Projection(question.quantity, sums.values[0] / mass, strip_sums.course), findings)
    course = Course.of(question.quantity, None, Running.of(mesh, sums.values[0]), errors[0] / mass, values)
    return _locate(question, Projection(question.quantity, None, course), findings)


def _locate(question: Question, projection: Projection, findings: Findings) -> Findings:
    assert question.locate is not None
    points, located = question.locate(projection)
    points, projection, question = jax.lax.stop_gradient((points, projection, question))
    limit, least = tolerance(points), smallest_tail(points)

    def check(y: Array) -> tuple[Array, Array, Array, Array]:
        tails: TailMasses = projection.tails(y)
        (errors, values), is_upper = projection.errors(y), tails.above < tails.below
        smaller = lambda rows: jnp.stack([jnp.where(is_upper, rows[1], rows[0]), rows[2]])
        mass, density = jnp.maximum(jnp.minimum(tails.below, tails.above), 0), jnp.abs(tails.density)
        rough = mass * 1e-3 / limit
        if question.resolution is not None:
            mass = jnp.fmin(mass, density * question.resolution(y))
        if question.is_negligible is not None:
            mass = jnp.where(question.is_negligible(y), rough, mass)
        allowed = limit * jnp.stack(
            [mass + least, question.density_tolerance * density + least / projection.centre_and_spread()[1]]
        )
        count = 1 + bool(question.density_tolerance)
        return _ratio(smaller(errors), allowed[:, None])[:count], smaller(values)[:count], is_upper, mass + least

    excess, values, is_upper, masses = jax.vmap(check)(points)
    # A point at infinity has no neighbourhood to resolve.
    excess = jnp.where(jnp.isinf(points)[:, None, None], 0, excess).reshape(-1, excess.shape[-1])
    is_monotone = projection.disorder() <= limit * masses.min()
    holds = findings.answer.holds[0] & is_monotone & (excess.sum(-1) <= 1).all() & ~jnp.isnan(points).any()
    return findings._replace(
        answer=findings.answer._replace(located=located, is_located=holds),
        excess=jnp.concatenate([findings.excess, jnp.where(is_monotone, excess, 0)]),
        values=jnp.concatenate([findings.values, values.reshape(-1, *values.shape[-2:])]),
        points=points,
        is_upper=is_upper,
        log_tails=jnp.log(masses),
    )


def _ratio(errors: Array, allowed: Array) -> Array:
    return jnp.where(errors == 0, 0, errors / allowed)


def answer_from(table: Table, question: Question) -> Answer:
    """The answer from the nodes of a table, with no refinement."""
    answer = sum_outer(question, table.mesh, table.each(lambda strip: sum_strip(question, strip))).answer
    is_sound = table.is_sound > 0
    return answer._replace(holds=answer.holds & is_sound, is_located=answer.is_located & is_sound)
