"""The adaptive rule: both meshes are refined for one question. A derivative is taken on the meshes that were found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.plane.mesh import Mesh, Running, panel_weights
from jaxcensor._numerics.plane.question import (
    Answer,
    Question,
    answer_from,
    stacked,
    sum_outer,
    sum_strip,
    tolerance,
    weighted,
)
from jaxcensor._numerics.plane.refine import Verdict, first_mesh, hidden_peaks, refine
from jaxcensor._numerics.plane.search import SURVEYED, Summit
from jaxcensor._numerics.plane.sums import sum_up, total
from jaxcensor._numerics.plane.table import Peak, Plane, Rule, Section, Strip, Table, summits
from jaxcensor._numerics.tangents import already_known

# How far below its peak the log-density may be where a quantity is still computed.
_DEPTH = 700.0


class _Hints(NamedTuple):
    """For each function and then each point's tail, the log of the mass beside which errors are judged."""

    log_masses: Array
    points: Array
    is_upper: Array


class Layout(NamedTuple):
    """The meshes that a question needed.

    Attributes:
        points: The outer variable of each strip.
        growth: How much higher the log-density is far from the peak than at its lowest on the first half of the way.
    """

    table: Table
    points: Array
    growth: Array


def _aim(plane: Plane, like: Array) -> float:
    """The fraction of the tolerance at which refining stops. A single variable is cheap, and gets nine digits."""
    return by_precision(like, 1e-3 if plane.is_line else 0.1, 1.0)


def refine_for(
    plane: Plane, found: Summit, peak: Peak, question: Question, rule: Rule, points: int
) -> tuple[Answer, Layout]:
    """The answer to a question that locates ``points`` points, and its layout. ``found`` has the outer summits."""
    assert rule.panels is not None
    fixed, asked = jax.lax.stop_gradient((plane, question))
    first = first_mesh(found.point, found.width[0], SURVEYED * plane.is_opaque, rule.outer)
    zero = jnp.zeros_like(first.centre)
    functions = len(weighted(asked, zero, zero))

    def evaluate(panels: Mesh, hints: _Hints) -> Any:
        def one(v: Array) -> Any:
            # A section may have an error of its share of the whole, however small its own mass.
            length = jnp.log(10 * (jnp.abs(v - first.centre) + first.scale))
            strip, values = _refine_strip(
                fixed, fixed.section(v), asked, hints, length, peak.outer.height - _DEPTH, rule
            )
            return strip, sum_strip(asked, strip, values)

        by_panel = lambda x: x.reshape(-1, rule.outer, *x.shape[1:])
        return jax.tree.map(by_panel, jax.vmap(one)(panels.points().ravel()))

    def judge(mesh: Mesh, payload: Any, hints: _Hints) -> Verdict:
        strip_sums = _by_node(payload[1])
        findings = sum_outer(asked, mesh, strip_sums)
        answer, sums, excess = findings.answer, findings.sums, findings.excess / _aim(plane, zero)
        if points:
            excess = excess.at[1:functions].set(_last_in_line(excess[1:functions]))
        logs = jnp.where(mesh.used[:, None], payload[1].logs[..., 0], jnp.nan)
        if plane.is_opaque:
            excess = excess.at[0].max(hidden_peaks(jnp.where(_is_guarded(mesh), logs, jnp.nan)))
        masses = jnp.where(sums.is_open, jnp.inf, sums.log_scale + jnp.log(total(jnp.abs(sums.values))))
        hints = _Hints(jnp.append(masses, answer.logs[0] + findings.log_tails), findings.points, findings.is_upper)
        is_live = (sums.envelope > 0).any(0)
        growth = _growth(mesh, jnp.where(sums.envelope[0] > 0, logs, -jnp.inf))
        return Verdict(jnp.where(sums.is_open[0], 0, excess), findings.values, hints, (answer, is_live, growth))

    # Until the whole is known, no section is refined.
    hints = _Hints(jnp.full(functions + points, zero + jnp.inf), jnp.full(points, zero), jnp.zeros(points, bool))
    mesh, payload, (answer, is_live, growth) = refine(first, evaluate, judge, hints, rule.panels[0])
    strips, strip_sums = _by_node(payload)
    if strips.mesh is not None:
        positions = jax.vmap(Mesh.positions)(strips.mesh)
        counts = (positions >= strip_sums.span[:, :1, None]) & (positions <= strip_sums.span[:, 1:, None])
        strips = strips._replace(logs=jnp.where(counts & jnp.isfinite(strips.logs), strips.logs, -jnp.inf))
    # A strip that does not count may hold anything, so a copy of one that does takes its place, with no mass.
    is_live = is_live.ravel()
    live = lambda x: jnp.where(is_live.reshape(-1, *[1] * (x.ndim - 1)), x, x[jnp.argmax(is_live)])
    strips = jax.tree.map(live, strips)._replace(level=jnp.where(is_live, strips.level, -jnp.inf))
    layout = Layout(Table(mesh, strips, peak, jnp.asarray(True), False), live(mesh.points().ravel()), growth)
    return already_known(_answer_on, (plane, question, layout), answer), layout


def _last_in_line(excess: Array) -> Array:
    """Errors in the same order, but barely over 1. A moment that never settles must not take the quantiles' panels."""
    return jnp.where(excess > 1, 1.001 + jnp.log(jnp.clip(excess, 1, jnp.finfo(excess.dtype).max)) / 1000, excess)


def _by_node(payload: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), payload)


def _is_guarded(mesh: Mesh) -> Array:
    assert mesh.guard is not None
    return (mesh.positions() >= mesh.guard[0]) & (mesh.positions() <= mesh.guard[1])


def _growth(mesh: Mesh, logs: Array) -> Array:
    offsets, far = mesh.points() - mesh.centre, by_precision(logs, 100, 20)

    def on(side: int) -> Array:
        beyond = jnp.where(side * offsets > 2 * far, logs, -jnp.inf).max()
        on_the_way = (side * offsets >= 0) & (side * offsets <= far) & (logs > -jnp.inf)
        return beyond - jnp.where(on_the_way, logs, jnp.inf).min()

    return jnp.maximum(on(-1), on(1))


def _refine_strip(
    plane: Plane, section: Section, question: Question, hints: _Hints, log_length: Array, floor: Array, rule: Rule
) -> tuple[Strip, Array | None]:
    """One section on its own adaptive mesh, and the quantity at the nodes whose log-density is above a floor."""
    error, log_density = jnp.asarray(section.error, section.level.dtype), section.log_density
    if log_density is None or rule.panels is None:
        return Strip(section.level, error, section.place, None, None), None
    found = summits(log_density, section.starts, section.unit)
    first = first_mesh(found.point, found.width[0], SURVEYED * plane.is_opaque * section.unit, rule.inner)

    quantity = question.quantity if question.is_inner else None
    place = quantity.along(section.place) if quantity else None

    def evaluate(panels: Mesh, _: None) -> tuple[Array, Array | None]:
        points = panels.points()
        logs = log_density(points.ravel()).reshape(points.shape)
        # A quantity may be an integral. NaN ends its loops at once, where an absurd point would run them all.
        return logs, quantity.at(place, jnp.where(section.level + logs > floor, points, jnp.nan)) if quantity else None

    def judge(mesh: Mesh, payload: Any, _: None) -> Verdict:
        logs, values = payload
        sums = sum_up(mesh, *stacked(weighted(question, logs, values)))
        count, limit = len(sums.errors), tolerance(logs) * _aim(plane, logs) / 4
        shares = lambda masses, scale: jnp.exp(masses - log_length - section.level - scale)
        floors = shares(hints.log_masses[:count], sums.log_scale)
        allowed = limit * (total(jnp.abs(sums.values)) + floors) + sums.slack
        excess, integrands = jnp.where(sums.is_open[:, None], 0, sums.errors / allowed[:, None]), sums.values
        if plane.is_opaque:
            peaks = hidden_peaks(jnp.where(_is_guarded(mesh), logs, jnp.nan))
            excess = excess.at[0].max(peaks * (floors[0] * limit < 1))
        if values is not None and len(hints.points):
            outward = jnp.where(hints.is_upper[:, None, None], 1, -1) * (values - hints.points[:, None, None])
            # A node below the floor has no value. The tail may start there, and is then charged its panel's error.
            in_tail = (outward >= 0) | jnp.isnan(values)
            tails = (in_tail * sums.values[0] * panel_weights(logs)).sum((1, 2))
            allowed = limit * (tails + shares(hints.log_masses[count:], sums.log_scale[0]))
            excess = jnp.concatenate([excess, in_tail.any(-1) * sums.errors[0] / allowed[:, None]])
            integrands = jnp.concatenate([integrands, jnp.broadcast_to(sums.values[0], in_tail.shape)])
        return Verdict(excess, integrands, None, None)

    mesh, (logs, values), _ = refine(first, evaluate, judge, None, rule.panels[1])
    return Strip(section.level, error, section.place, mesh, logs), values


def differentiable_table(plane: Plane, layout: Layout) -> Table:
    """The table of a layout, evaluated again so that its values have derivatives in the plane's parameters."""

    def one(pair: tuple[Array, Strip]) -> Strip:
        section, old = plane.section(pair[0]), pair[1]
        level = jnp.where(old.level > -jnp.inf, section.level, -jnp.inf)
        return Strip(level, old.error, section.place, old.mesh, _logs_again(section, old))

    table = layout.table
    return table.replace(strips=map_in_chunks(jax.checkpoint(one), (layout.points, table.strips), table.mesh.size))


def _logs_again(section: Section, old: Strip) -> Array | None:
    if section.log_density is None or old.mesh is None or old.logs is None:
        return None
    counts = old.logs > jnp.nanmax(old.logs) - 1e4
    logs = section.log_density(jnp.where(counts, old.mesh.points(), old.mesh.centre).ravel())
    return jnp.where(counts, logs.reshape(counts.shape), -jnp.inf)


def _answer_on(plane: Plane, question: Question, layout: Layout) -> Answer:
    return answer_from(differentiable_table(plane, layout), question)


def section_law(plane: Plane, v: Array, rule: Rule) -> tuple[Any, Running, Array]:
    """The place of one section, the law of its inner variable, and the error of that."""
    fixed, at = jax.lax.stop_gradient((plane, v))
    hints = _Hints(jnp.full(1, -jnp.inf, v.dtype), jnp.zeros(0, v.dtype), jnp.zeros(0, bool))
    # The level is left out, so that a separable plane lays one mesh for all the sections of a batch.
    section = fixed.section(at)._replace(level=jnp.zeros((), v.dtype))
    strip = _refine_strip(fixed, section, Question(), hints, section.level, section.level, rule)[0]
    assert strip.mesh is not None
    logs = already_known(_section_logs, (plane, v, strip), strip.logs)
    sums = sum_up(strip.mesh, logs[None], jnp.ones_like(logs)[None])
    return plane.section(v).place, Running.of(strip.mesh, sums.values[0]), sums.errors.sum() / total(sums.values[0])


def _section_logs(plane: Plane, v: Array, strip: Strip) -> Array | None:
    return _logs_again(plane.section(v), strip)
