"""Where a target's density is highest: its mode, and its shortest interval."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.log_scale import LogScaleDistribution
from jaxcensor._core.transforms import Transform
from jaxcensor._numerics.elementary import by_precision, stop_gradient_unless
from jaxcensor._numerics.roots import find_root, implicit

_WIDTHS = (-32, -8, -4, -2, -1, 0, 1, 2, 4, 8, 32)
_SPLITS = (-12, -6, -3, -1.5, -0.5, 0.5, 1.5, 3, 6, 12)


def log_height(law: LogScaleDistribution, transform: Transform, u: Array) -> Array:
    """The log-density of the target at the points ``u``."""
    return law.log_prob(u) - transform.log_slope(u)


def _descent(law: LogScaleDistribution, transform: Transform, u: Array) -> Array:
    return -jax.jvp(Partial(log_height, law, transform), (u,), (jnp.ones_like(u),))[1]


def mode(law: LogScaleDistribution, transform: Transform) -> Array:
    """The ``u`` of the target's mode. Where the density rises all the way to an end of the support, that end."""
    law = law.normalised()
    residual = Partial(_descent, law, transform)
    fixed_law, fixed_transform, fixed = jax.lax.stop_gradient((law, transform, residual))
    lower, upper = fixed_law.bounds()
    peaks, widths = law.peaks_and_widths()
    grid = jnp.clip(peaks[:, None] + widths[:, None] * jnp.asarray(_WIDTHS, peaks.dtype), lower, upper).ravel()
    heights = log_height(fixed_law, fixed_transform, grid)
    best = jnp.argmax(jnp.where(jnp.isnan(heights), -jnp.inf, heights))
    start, width = grid[best], widths[best // len(_WIDTHS)]
    far = by_precision(start, 200.0, 30.0)
    first, last = jnp.maximum(lower, start - far), jnp.minimum(upper, start + far)

    def descent(u: Array) -> tuple[Array, Array]:
        h = by_precision(u, 1e-5, 1e-2) * jnp.where(u > (first + last) / 2, -width, width)
        here, beside = fixed(jnp.stack([u, u + h]))
        # A slope lost in rounding belongs to a density that levels off toward its end: keep going that way.
        level = (jnp.abs(here) + jnp.abs(beside) < 100 * jnp.finfo(u.dtype).eps) | ~jnp.isfinite(here)
        return jnp.where(level, jnp.sign(peaks[0] - u), here), jnp.where(level, 0, (beside - here) / h)

    root = find_root(descent, start, lower=first, upper=last, scale=width).x
    inside = (root > first) & (root < last)
    root = implicit(stop_gradient_unless(inside, residual), root)
    return jnp.where(root <= first, law.bounds()[0], jnp.where(root >= last, law.bounds()[1], root))


def _ends(law: LogScaleDistribution, level: Array, split: Array) -> Array:
    """For each split, the ends of the interval that leaves ``sigmoid(split)`` of the excluded mass on the left."""
    log_tails = jnp.log1p(-level) + jax.nn.log_sigmoid(jnp.stack([split, -split]))
    log_odds = log_tails - jnp.log1p(-jnp.exp(log_tails))
    return law.quantile(jnp.stack([log_odds[0], -log_odds[1]]).ravel()).reshape(2, *split.shape)


def _imbalance(law: LogScaleDistribution, transform: Transform, level: Array, split: Array) -> Array:
    left, right = log_height(law, transform, _ends(law, level, split))
    return left - right


def shortest(law: LogScaleDistribution, transform: Transform, level: Array, far: float | None = None) -> Array:
    """The two ``u`` of the shortest interval of this mass: ends of equal density, or an end on a bound.

    With several peaks it is still one interval, the shortest of those that a coarse scan tells apart. An end is
    on its bound once it has less than ``exp(-far)`` of the excluded mass beyond it.
    """
    law = law.normalised()
    fixed_law, fixed_transform, fixed_level = jax.lax.stop_gradient((law, transform, level))
    splits = jnp.asarray(_SPLITS, level.dtype)
    ends = _ends(fixed_law, fixed_level, splits)
    left, right = log_height(fixed_law, fixed_transform, ends)
    lengths = jnp.abs(jnp.diff(fixed_transform.value(ends), axis=0))[0]
    # The length falls while the left end is the less dense, so it is least where that changes.
    falling = jnp.concatenate([jnp.array([True]), left < right, jnp.array([False])])
    lengths = jnp.concatenate([lengths[:1], jnp.minimum(lengths[1:], lengths[:-1]), lengths[-1:]])
    cell = jnp.argmin(
        jnp.where(falling[:-1] & ~falling[1:], jnp.minimum(lengths, 1e38 * by_precision(level, 1e270, 1)), jnp.inf)
    )
    far = far or by_precision(level, 150.0, 30.0)
    edges = jnp.asarray((-far, *_SPLITS, far), level.dtype)

    def imbalance(split: Array) -> tuple[Array, Array]:
        h = by_precision(split, 1e-4, 3e-2)
        here, beside = _imbalance(fixed_law, fixed_transform, fixed_level, jnp.stack([split, split + h]))
        # Ends of equal density far out belong to a density that levels off there: the interval runs to the bound.
        level_off = (jnp.abs(split) > 12) & (jnp.abs(beside - here) < h * 1e-6)
        return here, jnp.where(level_off, 0, (beside - here) / h)

    start = jnp.clip((edges[cell] + edges[cell + 1]) / 2, -13, 13)
    split = find_root(
        imbalance, start, lower=edges[cell], upper=edges[cell + 1], tolerance=by_precision(level, 1e-6, 3e-3)
    ).x
    return balanced_ends(law, transform, level, split, jnp.abs(split) < far)


def balanced_ends(law: LogScaleDistribution, transform: Transform, level: Array, split: Array, inside: Array) -> Array:
    """The ends of the shortest interval, with their derivatives, from the split that a search found.

    Where ``inside``, the split gives the ends equal density. Elsewhere one end lies on a bound.
    """
    split = implicit(stop_gradient_unless(inside, Partial(_imbalance, law, transform, level)), split)
    return _ends(law, level, jnp.where(inside, split, jnp.sign(jax.lax.stop_gradient(split)) * jnp.inf))
