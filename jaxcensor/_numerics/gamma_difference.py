"""The density at 0 of a sum of gamma variates minus another, by one inversion of its Laplace transform.

The transform has a pole on the left, from the variate that is subtracted, and the others' poles on the right. It is
integrated through the saddle between them, along a hyperbola that leans toward the side of lesser shape, where the
integrand falls sooner.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._numerics.adaptive_mesh import Window
from jaxcensor._numerics.elementary import by_precision, softplus
from jaxcensor._numerics.gamma_sums import above_one
from jaxcensor._numerics.integrator import integrate
from jaxcensor._numerics.pytree import Pytree
from jaxcensor._numerics.roots import find_root

_MOST_LEAN = math.sin(math.pi / 8)
# Below this shape the left pole is too weak for a saddle. The path then folds onto the real line beyond it.
_LEAST_SHAPE = 0.5
# A path may end where the logarithm of the integrand has fallen by this much.
_NEGLIGIBLE = 45.0


class _Path(Pytree):
    """The transform along the path, relative to the saddle. The unit is the distance from there to the left pole.

    Attributes:
        nearness: The reciprocal of the distance to each pole on the right.
        size, lean: The width of the hyperbola at the saddle, and the sine of its angle to the vertical.
        drift: The slope that a constant in the sum gives the logarithm; None if there is none.
    """

    shape: Array
    shapes: Array
    nearness: Array
    size: Array
    lean: Array
    drift: Array | None

    def __call__(self, tau: Array) -> list[tuple[Array, Array | float]]:
        """The modulus, and the part that is integrated."""
        folded, far = self.shape < _LEAST_SHAPE, by_precision(tau, 300.0, 30.0)
        along, upright = jnp.clip(tau, -far, far), jnp.sqrt(1 - self.lean**2)
        real = jnp.where(folded, jnp.expm1(along), 2 * self.size * self.lean * jnp.sinh(along / 2) ** 2)
        imaginary = jnp.where(folded, 0, self.size * upright * jnp.sinh(along))
        own = _complex_log1p(jnp.where(folded, 0, real), imaginary)
        others = _complex_log1p(-self.nearness * real[..., None], -self.nearness * imaginary[..., None])
        log, phase = (-self.shape * one - (self.shapes * rest).sum(-1) for one, rest in zip(own, others, strict=True))
        log += jnp.where(folded, (1 - self.shape) * jnp.minimum(tau, far), jnp.log(self.size * jnp.cosh(along)))
        if self.drift is not None:
            log, phase = log + self.drift * real, phase + self.drift * imaginary
        # Far out the integrand is a plain exponential.
        log -= (self.shapes.sum() + self.shape - 1) * jnp.maximum(tau - far, 0)
        return [
            (log, 1.0),
            (log, jnp.where(folded, 1, upright * jnp.cos(phase) + self.lean * jnp.tanh(along) * jnp.sin(phase))),
        ]


def _complex_log1p(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of ``log(1 + z)``, in real arithmetic, which every device has."""
    return jnp.log1p(real * (2 + real) + imaginary**2) / 2, jnp.arctan2(imaginary, 1 + real)


@jax.jit
def log_tie_density(
    shapes: Array, rates: Array, shape: Array, log_rate: Array, log_shift: Array | None = None
) -> Array:
    """``log E S**(shape - 1) exp(-rate S) rate**(shape - 1)``, but for a term in ``shape`` alone, at a scalar.

    ``S`` is a sum of gamma variates, in which a shape of 0 leaves its term out. For a positive ``shape`` this is the
    log-density at 0 of ``S`` less a ``Gamma(shape, rate)`` variate, over that rate. It holds for a negative one too.
    A shift is added to the ``S`` under the power, and not to that in the exponential.
    """
    present, folded = shapes > 0, shape < _LEAST_SHAPE
    least = jax.lax.stop_gradient(jnp.where(present, rates, jnp.inf).min())
    rates, log_rate = jnp.where(present, rates / least, 1), log_rate - jnp.log(least)
    gaps, log_shift = above_one(rates), None if log_shift is None else log_shift + jnp.log(least)

    def log_distances(gaps: Array, log_rate: Array, v: Array) -> tuple[Array, Array, Array]:
        """From the point of the real line that ``v`` stands for to the left pole, the nearest right one, and each."""
        left = softplus(log_rate) + jnp.where(folded, v, -softplus(-v))
        nearest = softplus(log_rate) + jnp.where(folded, 1, -1) * softplus(v)
        return left, nearest, nearest + jnp.log1p(gaps * jnp.exp(-nearest))

    own, others, fixed = jax.lax.stop_gradient((jnp.where(folded, 1 - shape, shape), shapes, (gaps, log_rate)))

    def excess(v: Array) -> Array:
        left, _, right = log_distances(*fixed, v)
        log = jnp.log((others * jnp.exp(left - right)).sum() / own)
        return log if log_shift is None else jnp.logaddexp(log, left + jax.lax.stop_gradient(log_shift) - jnp.log(own))

    start = jnp.log(own / others.sum())
    v = find_root(lambda v: jax.jvp(excess, (v,), (jnp.ones_like(v),)), start, tolerance=1e-5).x
    left, nearest, right = log_distances(gaps, log_rate, v)
    nearness = jnp.where(present, jnp.where(folded, -1, 1) * jnp.exp(left - right), 0)
    size = jax.lax.stop_gradient(jnp.minimum(1, 2 / jnp.sqrt(own + (others * nearness**2).sum())))
    # With this lean the modulus rises by no more than a factor of e**2, so little cancels.
    lean = jnp.minimum(_MOST_LEAN, 2 / jnp.sqrt(jnp.minimum(own, others.sum()))) * jnp.where(others.sum() < own, 1, -1)
    drift, end = None, jnp.full_like(v, jnp.inf)
    if log_shift is not None:
        drift = jnp.where(folded, -1, 1) * jnp.exp(left + log_shift)
        lean, end = _lean_and_end(own, lean, size, jax.lax.stop_gradient(jnp.abs(drift)))
    # The hyperbola's halves mirror each other. One is enough, and both rays of the mesh start within it.
    origin, width, zero = jnp.where(folded, 0, 0.8) + 0 * v, jnp.where(folded, size / 2, 0.15), jnp.zeros_like(v)
    window = Window(origin[None], width[None], jnp.where(folded, -jnp.inf, zero), end)
    log_integral = integrate(_Path(shape, shapes, nearness, size, lean, drift), window).log_values[1]
    log_integral = log_integral if drift is None else log_integral + drift

    # Near 0 the logarithms of large shapes cancel, so there they are all taken from the one point z.
    bounded = lambda x: jnp.clip(x, *by_precision(x, (-300, 300), (-40, 40)))
    rate = jnp.exp(bounded(log_rate))
    z = jnp.where(
        folded | (v < 0), jnp.where(folded, -1, 1) * jnp.exp(bounded(left)) - rate, -jnp.expm1(bounded(nearest))
    )
    near_zero = lambda x, otherwise: jnp.where(
        near := (jnp.abs(x) < 0.5) & (bounded(log_rate) == log_rate), jnp.log1p(jnp.where(near, x, 0)), otherwise
    )
    height = (shapes * near_zero(-z / rates, right - jnp.log(rates))).sum()
    return log_integral - height - (shape - 1) * near_zero(z / rate, left - log_rate)


def _lean_and_end(own: Array, lean: Array, size: Array, drift: Array) -> tuple[Array, Array]:
    """A shift makes the transform grow far to the right. A path leans that way only if it can end before then."""
    reach = own / jnp.maximum(drift, own * 1e-9)
    fall = (own - 1) * jnp.log(jnp.hypot(1 + reach, reach * jnp.sqrt(1 - lean**2) / lean)) - own
    can_end = (lean > 0) & (fall > _NEGLIGIBLE)
    end = jnp.where(can_end, jnp.arccosh(1 + reach / (size * jnp.abs(lean))), jnp.inf)
    return jnp.where(can_end, lean, -jnp.minimum(_MOST_LEAN, 2 / jnp.sqrt(own))), end


def log_sum_moment(shapes: Array, rates: Array, power: Array, log_shift: Array | None = None) -> Array:
    """``log E (S + shift)**power`` for a sum of gamma variates and any real power, at a cost that no power raises."""
    # A little of each rate is moved into the exponential factor that ``log_tie_density`` has.
    moved = jax.lax.stop_gradient(jnp.where(shapes > 0, rates, jnp.inf).min()) / 1024
    rates = jnp.where(shapes > 0, rates, 2 * moved)
    tie = log_tie_density(shapes, rates - moved, power + 1, jnp.log(moved), log_shift)
    folded = power + 1 < _LEAST_SHAPE
    log_gamma = jax.lax.lgamma(jnp.where(folded, -power, power + 1))
    constant = jnp.where(folded, -log_gamma, log_gamma - math.log(math.pi))
    return tie + constant - power * jnp.log(moved) - (shapes * jnp.log1p(-moved / rates)).sum()
