"""Where to start a dictionary of priors, at any time scale.

A part that beliefs are about starts from those. Any other starts around the one set of parameters that comes closest
to all that is stated.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.elicitation import starts
from jaxcensor._analyses.elicitation.beliefs import Belief, Std, asked_by, rough_quantiles
from jaxcensor._analyses.elicitation.families import Families, NumPyroFamily, admits, part_at
from jaxcensor._analyses.elicitation.keys import Keys
from jaxcensor._analyses.elicitation.part_table import outline_of
from jaxcensor._analyses.elicitation.problem import for_each_form
from jaxcensor._core.targets import Incidence, LifeQuantile, Lifetime, Reliability
from jaxcensor._models.axis import Axis
from jaxcensor._models.parameters import REAL, Domain
from jaxcensor._numerics import loops

_STEPS, _STEPS_OF_THE_SCALE, _STARTS_OF_A_PART = 24, 8, 3
# The starting width of a part about which nothing is stated. It is narrow enough for a life's moments to exist.
_WIDTH = 0.2
# A part may be far narrower, or wider, than priors on a rate usually are.
_FURTHER_CANDIDATES = (-10.0, -7.0, -5.0, -3.0, -2.0, 2.0, 6.0, 10.0)


class Wanted(NamedTuple):
    """Rough quantiles of one part, as unconstrained values; their normal scores; and the trust in each."""

    points: Array
    scores: Array
    trust: Array

    def centre(self) -> Array:
        """The weighted mean of the points."""
        return (self.trust * self.points).sum() / jnp.maximum(self.trust.sum(), 1e-30)

    def width(self) -> Array:
        """The standard deviation of the points over that of their scores, or a default if either is 0."""
        mean = lambda x: (self.trust * x).sum() / self.trust.sum()
        points, scores = (mean((x - mean(x)) ** 2) for x in (self.points, self.scores))
        return jnp.where((points > 0) & (scores > 1e-6), jnp.sqrt(points / scores), _WIDTH)

    def spread(self, domain: Domain) -> Array:
        """Roughly the standard deviation of the parameter on its own scale."""
        values, centre = (domain.constrain(z)[0] for z in (self.points, self.centre()))
        spread = jnp.where(self.trust > 0, jnp.abs(values - centre), 0).max()
        return jnp.where(spread > 1e-6 * jnp.abs(centre), spread, jnp.where(centre == 0, 1, _WIDTH * jnp.abs(centre)))


def _quantiles(belief: Belief) -> tuple[Array, Array, Array]:
    values, probabilities, trust = (
        jnp.asarray(x, belief.weight.dtype) for x in zip(*rough_quantiles(belief), strict=True)
    )
    return values, probabilities, trust * (belief.weight > 0)


def _stated(belief: Belief, domain: Domain) -> Wanted:
    values, probabilities, trust = _quantiles(belief)
    points = domain.unconstrain(values)
    trust = jnp.where(jnp.isfinite(points), trust, 0)
    return Wanted(jnp.where(trust > 0, points, 0), jax.scipy.special.ndtri(probabilities), trust)


def _around(centre: Array, width: Array | float) -> Wanted:
    scores = jnp.asarray([-1, 1], centre.dtype)
    return Wanted(centre + width * scores, scores, jnp.ones_like(scores))


def wanted_quantiles(keys: Keys, families: Families, beliefs: Sequence[Belief]) -> dict[str, Wanted]:
    """The rough quantiles that the beliefs imply for each free part."""
    dtype, wanted = beliefs[0].weight.dtype, {}
    placing = [belief for belief in beliefs if not isinstance(belief, Std)]
    for name in families.free:
        if own := [_stated(x, keys.domains[name]) for x in placing if keys.key_of(x.target) == name]:
            wanted[name] = Wanted(*map(jnp.concatenate, zip(*own, strict=True)))
    if rest := [name for name in families.free if name not in wanted]:
        known = {name: own.centre() for name, own in wanted.items()}
        for name in sorted(set(families.parts) - set(families.free)):
            axis = Axis(keys.domains[name], part_at(families.parts[name], jnp.zeros(0, dtype)))
            known[name] = axis.squeezed(outline_of(axis, dtype).peaks[0])[0]
        others = [belief for belief in placing if keys.key_of(belief.target) is None]
        centres = _closest_point(keys, others, known, rest) if others else jnp.zeros(len(rest), dtype)
        for name, centre in zip(rest, centres, strict=True):
            # A real parameter may be a time, and then its width goes with its size.
            size = jnp.maximum(jnp.abs(centre) / 10, 1) if keys.domains[name][:2] == REAL[:2] else 1
            wanted[name] = _around(centre, _WIDTH * size)
    for belief in beliefs:
        key = keys.key_of(belief.target)
        if isinstance(belief, Std) and key is not None and key in wanted:
            centre = wanted[key].centre()
            width = asked_by(belief) * jnp.exp(-keys.domains[key].constrain(centre)[1])
            around = _around(centre, width if keys.domains[key][:2] == REAL[:2] else jnp.minimum(width, 1))
            wanted[key] = jax.tree.map(jnp.append, wanted[key], around)
    return wanted


def _misses(keys: Keys, belief: Belief, values: dict[str, Array]) -> Array:
    """How far one set of parameters is from each value that a belief suggests.

    A chance is compared by the time at which it is reached, since its logarithm is nearly straight in a scale.
    """
    target, link = belief.target, keys.link_of(belief.target)

    def miss(value: Array, probability: Array) -> Array:
        if isinstance(target, Lifetime):
            return keys.quantity(LifeQuantile(probability), values) - jnp.log(value)
        if isinstance(target, Reliability | Incidence):
            failed = value if isinstance(target, Incidence) else 1 - value
            return keys.quantity(LifeQuantile(failed), values) - jnp.log(target.t)
        own = keys.quantity(target, values)
        if not link.is_signed:
            return own - link.inverse(value)
        return jnp.where(own / value > 0, jnp.log(own / value), jnp.arcsinh(own - value))

    stated, probabilities, trust = _quantiles(belief)
    span = keys.range_of(target)
    return jnp.where(
        (trust > 0) & (stated > span.lower) & (stated < span.upper), jax.vmap(miss)(stated, probabilities), 0
    )


def _closest_point(keys: Keys, beliefs: list[Belief], known: dict[str, Array], names: list[str]) -> Array:
    """The unconstrained values of some keys, by Gauss-Newton steps. A shape waits for the scale, and is kept near 1."""
    dtype = beliefs[0].weight.dtype
    is_shape = np.array([name == keys.outer and len(names) > 1 for name in names])
    lengths, pull = (2.0 ** -np.arange(16)).astype(dtype), np.where(is_shape, 0.1, 0).astype(dtype)

    def misses(point: Array) -> Array:
        points = known | dict(zip(names, point, strict=True))
        values = {name: Axis(keys.domains[name]).value(z) for name, z in points.items()}
        return jnp.concatenate([*for_each_form(lambda belief: _misses(keys, belief, values), beliefs), pull * point])

    def step(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        trials = state[0] + jnp.append(lengths, 0)[:, None] * state[1]
        jacobians, residuals = jax.vmap(jax.jacfwd(lambda point: (misses(point),) * 2, has_aux=True))(trials)
        is_finite = jnp.isfinite(residuals) & jnp.isfinite(jacobians).all(-1)
        best = jnp.argmin(jnp.where(is_finite, residuals**2, 1e8).sum(-1))
        moves = is_finite[best][:, None] & ~(is_shape & (turn < _STEPS_OF_THE_SCALE))
        jacobian, residual = jnp.where(moves, jacobians[best], 0), jnp.where(is_finite[best], residuals[best], 0)
        normal = (jacobian[:, :, None] * jacobian[:, None]).sum(0)
        normal = normal + jnp.diag(1e-4 * jnp.diag(normal) + jnp.finfo(dtype).tiny ** 0.5)
        change = -jnp.linalg.solve(normal, (jacobian * residual[:, None]).sum(0))
        # With no slope to follow, as where a mean life is infinite, it looks farther out.
        return trials[best], jnp.where(is_finite[best].all() & jnp.isfinite(change), change, 2 * (-1) ** (turn % 2))

    origin = jnp.zeros(len(names), dtype)
    return loops.fori_loop(0, _STEPS, step, (origin, origin))[0]


def measured_near(families: Families, keys: Keys, wanted: dict[str, Wanted]) -> Families:
    """The families, with each NumPyro one measured from its wanted centre in its wanted spread."""
    parts = dict(families.parts)
    for name, own in wanted.items():
        if isinstance(parts[name], NumPyroFamily):
            domain = keys.domains[name]
            parts[name] = parts[name].replace(origin=domain.constrain(own.centre())[0], unit=own.spread(domain))
    return Families(parts)


def ranked_starts(families: Families, keys: Keys, wanted: dict[str, Wanted]) -> tuple[Array, Array]:
    """Each choice of one of the best starts for every part, and its score. Lower is better."""
    own = [_starts_of(families.parts[name], keys.domains[name], wanted[name]) for name in families.free]
    if len(own) == 1:
        return own[0]
    choices = np.array(list(itertools.product(range(_STARTS_OF_A_PART), repeat=len(own)))).T
    places = [jnp.argsort(scores)[choice] for (_, scores), choice in zip(own, choices, strict=True)]
    points, scores = zip(
        *((x[place], score[place]) for (x, score), place in zip(own, places, strict=True)), strict=True
    )
    return jnp.concatenate(points, -1), jnp.stack(scores).sum(0)


def _starts_of(family: Any, domain: Domain, wanted: Wanted) -> tuple[Array, Array]:
    unit = wanted.spread(domain) if domain[:2] == REAL[:2] else 1

    def stated_quantiles(z: Array) -> Array:
        axis = Axis(domain, part_at(family, z))
        peaks, widths, *_ = outline_of(axis, z.dtype)
        points, log_slopes = axis.squeezed(peaks)
        peak, width = (
            points.mean(),
            jnp.sqrt(((widths * jnp.exp(log_slopes)) ** 2).mean() + (points / unit).var() * unit**2),
        )
        lower, upper = axis.squeezed(jnp.asarray([-1e30, 1e30], z.dtype) * unit + peak)[0]
        lengths = [x / unit for x in (wanted.points - peak, width, peak - lower, upper - peak)]
        return jnp.stack(jnp.broadcast_arrays(*lengths[:2], wanted.scores, wanted.trust, *lengths[2:]), -1)

    sketch = starts.Sketch(
        family, lambda z: admits(family, z), stated_quantiles, wanted.points.dtype, wanted.width() / unit
    )
    return starts.ranked_starts(sketch, _FURTHER_CANDIDATES)
