"""Where to start, at any time scale and with no knowledge of the family.

All is judged from the peak and width of each candidate prior, which need no integral. The family's scale is found by
trial: it is the least set of hyperparameters that moves a peak evenly and leaves its width alone.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_PROBE = 4.0
# A usual width for the log of a rate: about eight failures' worth, at which the usual moments are finite.
_USUAL_WIDTH = 0.35


class Sketch(NamedTuple):
    """A family, and what is known of a member from its coordinates with no integral.

    Attributes:
        admits: Whether it is valid and proper.
        stated_quantiles: For each quantile that the beliefs suggest: its distance from the prior's peak, the prior's
            width, the normal score that the distance should have, the trust in it, and the room in the support on
            each side of the peak.
        usual_width: The width to prefer where those leave a choice.
    """

    reparameterization: Any
    admits: Callable[[Array], Array]
    stated_quantiles: Callable[[Array], Array]
    dtype: Any
    usual_width: Array | float = _USUAL_WIDTH


def ranked_starts(sketch: Sketch, further: tuple[float, ...] = ()) -> tuple[Array, Array]:
    """Candidate coordinates, moved to the scale of the beliefs, and a score for each. Lower is better.

    Each ``further`` candidate has all its coordinates that many usual steps from an everyday value.
    """
    candidates, penalty = _candidates(sketch, further)
    describe = lambda points: jnp.moveaxis(jax.vmap(sketch.stated_quantiles)(points), -1, 0)
    admitted = jax.vmap(sketch.admits)(candidates)
    direction = _scale_direction(sketch, candidates[jnp.argmax(admitted)])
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
    scores = misfit.sum(-1) + 0.1 * (jnp.log(width / sketch.usual_width) ** 2).mean(-1) + 0.02 * penalty
    scores = jnp.where(admitted & jnp.isfinite(scores), scores, jnp.inf)
    return candidates + jnp.where(jnp.isfinite(moves), moves, 0)[:, None] * direction, scores


def _candidates(sketch: Sketch, further: tuple[float, ...]) -> tuple[Array, Array]:
    """Everyday values, then the family's own template, then everyday values of the size of each held one."""
    reparameterization, dtype = sketch.reparameterization, sketch.dtype
    draws = np.random.default_rng(0).standard_normal(
        (6 if reparameterization.size <= 2 else 96, reparameterization.size)
    )
    draws[:4] = np.array([[0.0], [-1.2], [1.2], [3.0]])
    penalties = np.append((draws**2).sum(-1), np.abs(further))
    draws = np.concatenate([draws, np.outer(further, np.ones(reparameterization.size))])
    usual, penalty = jnp.asarray(0.8 + 1.1 * draws, dtype), jnp.asarray(penalties, dtype)
    own = reparameterization.coordinates()
    blocks = [(usual, penalty), (jnp.where(jnp.isfinite(own), own, 0)[None], jnp.zeros(1, dtype))]
    for leaf in reparameterization.held_leaves():
        size = jnp.log(jnp.abs(leaf).max())
        offsets = jnp.where(jnp.isfinite(size), size, 0) * jnp.asarray(_field_masks(reparameterization.sizes), dtype)
        blocks += [(usual[:12] + offset - 1, penalty[:12] + 4) for offset in offsets]
    points, charges = zip(*blocks, strict=True)
    return jnp.concatenate(points), jnp.concatenate(charges)


def _field_masks(sizes: list[int]) -> np.ndarray:
    """For each hyperparameter, 1 at its coordinates."""
    return np.repeat(np.eye(len(sizes)), sizes, axis=1)


def _scale_direction(sketch: Sketch, base: Array) -> Array:
    """The change of coordinates, of length 1, that takes the prior toward the beliefs; 0 in a family with no scale."""
    fields = len(sketch.reparameterization.sizes)
    subsets = [s for n in range(1, 4 if fields <= 8 else 2) for s in itertools.combinations(range(fields), n)]
    masks = _field_masks(sketch.reparameterization.sizes)
    directions = jnp.asarray([masks[list(subset)].sum(0) for subset in subsets], base.dtype)
    probes = base + _PROBE * jnp.concatenate([jnp.zeros_like(base)[None], directions, -directions])
    gap, width, score, trust, *_ = jnp.moveaxis(jax.vmap(sketch.stated_quantiles)(probes), -1, 0)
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
