"""The density at 0 of a sum of gamma variates less one more, by one inversion of its Laplace transform.

The transform has a pole on the left, of the variate that is taken away, and the others' on the right. Its integral runs
through the saddle between them, on a hyperbola that leans toward the side of lesser shape, where it falls sooner.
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


class _Path(Pytree):
    """The transform along the path, relative to the saddle. The unit is the distance from there to the left pole.

    Attributes:
        nearness: The reciprocal of the distance to each pole on the right.
        size, lean: The width of the hyperbola at the saddle, and the sine of its angle to the vertical.
    """

    shape: Array
    shapes: Array
    nearness: Array
    size: Array
    lean: Array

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
        # Far out the integrand is a plain exponential.
        log -= (self.shapes.sum() + self.shape - 1) * jnp.maximum(tau - far, 0)
        return [
            (log, 1.0),
            (log, jnp.where(folded, 1, upright * jnp.cos(phase) + self.lean * jnp.tanh(along) * jnp.sin(phase))),
        ]


def _complex_log1p(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """In real arithmetic, which every device has."""
    return jnp.log1p(real * (2 + real) + imaginary**2) / 2, jnp.arctan2(imaginary, 1 + real)


@jax.jit
def log_tie_density(shapes: Array, rates: Array, shape: Array, log_rate: Array) -> Array:
    """``log E S**(shape - 1) exp(-rate S) rate**(shape - 1)``, but for a term in ``shape`` alone, at a scalar.

    ``S`` is a sum of gamma variates, in which a shape of 0 leaves its term out. For a positive ``shape`` this is the
    log-density at 0 of ``S`` less a ``Gamma(shape, rate)`` variate, over that rate. It holds for a negative one too.
    """
    present, folded = shapes > 0, shape < _LEAST_SHAPE
    least = jax.lax.stop_gradient(jnp.where(present, rates, jnp.inf).min())
    rates, log_rate = jnp.where(present, rates / least, 1), log_rate - jnp.log(least)
    gaps = above_one(rates)

    def log_distances(gaps: Array, log_rate: Array, v: Array) -> tuple[Array, Array, Array]:
        """From the point of the real line that ``v`` stands for to the left pole, the nearest right one, and each."""
        left = softplus(log_rate) + jnp.where(folded, v, -softplus(-v))
        nearest = softplus(log_rate) + jnp.where(folded, 1, -1) * softplus(v)
        return left, nearest, nearest + jnp.log1p(gaps * jnp.exp(-nearest))

    own, others, fixed = jax.lax.stop_gradient((jnp.where(folded, 1 - shape, shape), shapes, (gaps, log_rate)))

    def excess(v: Array) -> Array:
        left, _, right = log_distances(*fixed, v)
        return jnp.log((others * jnp.exp(left - right)).sum() / own)

    start = jnp.log(own / others.sum())
    v = find_root(lambda v: jax.jvp(excess, (v,), (jnp.ones_like(v),)), start, tolerance=1e-5).x
    left, nearest, right = log_distances(gaps, log_rate, v)
    nearness = jnp.where(present, jnp.where(folded, -1, 1) * jnp.exp(left - right), 0)
    size = jax.lax.stop_gradient(jnp.minimum(1, 2 / jnp.sqrt(own + (others * nearness**2).sum())))
    # With this lean the modulus rises by no more than a factor of e**2, so little cancels.
    lean = jnp.minimum(_MOST_LEAN, 2 / jnp.sqrt(jnp.minimum(own, others.sum()))) * jnp.where(others.sum() < own, 1, -1)
    # The hyperbola's halves mirror each other. One is enough, and both rays of the mesh start within it.
    origin, width, zero = jnp.where(folded, 0, 0.8) + 0 * v, jnp.where(folded, size / 2, 0.15), jnp.zeros_like(v)
    window = Window(origin[None], width[None], jnp.where(folded, -jnp.inf, zero), zero + jnp.inf)
    log_integral = integrate(_Path(shape, shapes, nearness, size, lean), window).log_values[1]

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
