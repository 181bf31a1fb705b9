"""Where to start, at any time scale and with no knowledge of the family.

All is judged from the peak and width of each candidate prior, which need no integral. The family's scale is found by
trial: it is the least set of hyperparameters that moves a peak evenly and leaves its width alone.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.elicitation.beliefs import Belief, rough_quantiles
from jaxcensor._analyses.elicitation.problem import Problem
from jaxcensor._core.target_distribution import TargetDistribution

_PROBE = 4.0
# Of the log of a rate: about eight failures' worth, where the usual moments are finite.
_USUAL_WIDTH = 0.35


def ranked_starts(problem: Problem) -> tuple[Array, Array]:
    """Candidate coordinates, moved to the scale of the beliefs, and a score for each. Lower is better."""
    candidates, penalty = _candidates(problem)
    describe = lambda points: jnp.moveaxis(jax.vmap(lambda z: _stated_quantiles(problem, z))(points), -1, 0)
    admitted = jax.vmap(problem.admits)(candidates)
    direction = _scale_direction(problem, candidates[jnp.argmax(admitted)])
    count = len(candidates)
    gap, width, score, trust, room_below, room_above = describe(jnp.concatenate([candidates, candidates + direction]))
    slope = gap[:count] - gap[count:]
    gap, width, score, trust, room_below, room_above = (
        x[:count] for x in (gap, width, score, trust, room_below, room_above)
    )
    pull = trust * (slope / width) ** 2
    moves = (trust * slope / width * (gap / width - score)).sum(-1) / jnp.where(pull.sum(-1) > 0, pull.sum(-1), 1)
    gap = gap - moves[:, None] * slope
    outside = jnp.maximum(jnp.maximum(gap - room_above, -gap - room_below), 0)
    misfit = trust * (jnp.arcsinh(gap / width - score) ** 2 + 30 * (outside > 0) + outside)
    scores = misfit.sum(-1) + 0.1 * (jnp.log(width / _USUAL_WIDTH) ** 2).mean(-1) + 0.02 * penalty
    scores = jnp.where(admitted & jnp.isfinite(scores), scores, jnp.inf)
    return candidates + jnp.where(jnp.isfinite(moves), moves, 0)[:, None] * direction, scores


def _candidates(problem: Problem) -> tuple[Array, Array]:
    """Everyday values, then the family's own template, then everyday values of the size of each held one."""
    reparameterization, dtype = problem.reparameterization, problem.asked().dtype
    draws = np.random.default_rng(0).standard_normal(
        (6 if reparameterization.size <= 2 else 96, reparameterization.size)
    )
    draws[:4] = np.array([[0.0], [-1.2], [1.2], [3.0]])
    usual, penalty = jnp.asarray(0.8 + 1.1 * draws, dtype), jnp.asarray((draws**2).sum(-1), dtype)
    own = reparameterization.coordinates()
    blocks = [(usual, penalty), (jnp.where(jnp.isfinite(own), own, 0)[None], jnp.zeros(1, dtype))]
    for leaf in jax.tree.leaves([getattr(reparameterization.template, name) for name in reparameterization.held]):
        size = jnp.log(jnp.abs(leaf).max())
        offsets = jnp.where(jnp.isfinite(size), size, 0) * jnp.asarray(_field_masks(reparameterization.sizes), dtype)
        blocks += [(usual[:12] + offset - 1, penalty[:12] + 4) for offset in offsets]
    points, penalties = zip(*blocks, strict=True)
    return jnp.concatenate(points), jnp.concatenate(penalties)


def _field_masks(sizes: list[int]) -> np.ndarray:
    """For each hyperparameter, 1 at its coordinates."""
    return np.repeat(np.eye(len(sizes)), sizes, axis=1)


def _stated_quantiles(problem: Problem, z: Array) -> Array:
    """For each quantile that the beliefs suggest: its distance from the prior's peak, the prior's width, the normal
    score that the distance should have, the trust in it, and the room in the support on each side of the peak."""

    def read(belief: Belief, distribution: TargetDistribution) -> Array:
        values, probabilities, trust = (jnp.asarray(x, z.dtype) for x in zip(*rough_quantiles(belief), strict=True))
        points, inside = jax.vmap(distribution.log_scale_point)(values)
        (peaks, widths), (lower, upper) = distribution.law.peaks_and_widths(), distribution.law.bounds()
        peak, width = peaks.mean(), jnp.sqrt(((widths / (1.001 - widths)) ** 2).mean() + peaks.var())
        width = jnp.minimum(width, (upper - lower) / 3)
        # A peak on a bound has all its mass to one side.
        peak = jnp.clip(peak, lower + width, upper - width)
        score = distribution.transform.direction() * jax.scipy.special.ndtri(probabilities)
        trust = jnp.where(inside & (belief.weight > 0), trust, 0)
        columns = jnp.where(inside, points - peak, 0), width, score, trust, peak - lower, upper - peak
        return jnp.stack(jnp.broadcast_arrays(*columns), -1)

    return jnp.concatenate(problem.each(read, z))


def _scale_direction(problem: Problem, base: Array) -> Array:
    """The change of coordinates, of length 1, that takes the prior toward the beliefs; 0 in a family with no scale."""
    fields = len(problem.reparameterization.sizes)
    subsets = [s for n in range(1, 4 if fields <= 8 else 2) for s in itertools.combinations(range(fields), n)]
    masks = _field_masks(problem.reparameterization.sizes)
    directions = jnp.asarray([masks[list(subset)].sum(0) for subset in subsets], base.dtype)
    probes = base + _PROBE * jnp.concatenate([jnp.zeros_like(base)[None], directions, -directions])
    gap, width, score, trust, *_ = jnp.moveaxis(jax.vmap(lambda z: _stated_quantiles(problem, z))(probes), -1, 0)
    ahead, behind = jnp.split(trust[0] * (gap[0] - gap[1:]) / _PROBE, 2)
    stretch = jnp.abs(jnp.log(width[1:] / width[0])).reshape(2, len(subsets), -1).max((0, 2))
    even = (jnp.abs(ahead + behind) <= 0.02 * trust[0]).all(-1) & (jnp.abs(ahead) > 0.05 * trust[0]).any(-1)
    scales = even & (stretch < 0.1)
    contains = np.array([[set(part) < set(whole) for part in subsets] for whole in subsets])
    scales = scales & ~(contains & scales).any(-1)
    wanted = trust[0] * (gap[0] - width[0] * score[0])
    moves = jnp.where(scales, (ahead * wanted).sum(-1) / (ahead**2).sum(-1), 0)
    direction = (jnp.where(scales & (moves == 0), 1, moves)[:, None] * directions).sum(0)
    longest = jnp.abs(direction).max()
    return jnp.where(longest > 0, direction / longest, 0)
