"""The lifetime of a system that fails with the first of its components, at one set of parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.polynomial import legendre

from jaxcensor._core.targets import Hazard, Parameters
from jaxcensor._models.quadrature.parameter_plane import pointwise, value_of
from jaxcensor._models.series.components import Component, component_of
from jaxcensor._models.series.names import of_cause
from jaxcensor._numerics.elementary import by_precision, safe_log
from jaxcensor._numerics.pytree import Pytree, subtree
from jaxcensor._numerics.roots import solve

# An integral over the lifetime ends where one cause's cumulative hazard is this.
_LAST_HAZARD = 36.0
# Its panels end where the log of any cause's cumulative hazard is below its last value by one of these amounts.
_FALLS = (0.5, 1.1, 1.8, 2.6, 3.6, 5.0, 7.0, 10.0, 14.0, 19.0, 26.0)


class Gauss(NamedTuple):
    """The nodes in a panel, and the relative error in the chance of failing beyond which a result is NaN."""

    nodes: int
    tolerance: float


PRECISE, ROUGH = Gauss(20, 1e-6), Gauss(4, 1e-3)


class _Failures(NamedTuple):
    """When and how the system fails before ``end``: log times, and the chance at each of each cause, as a row."""

    log_times: Array
    chances: Array
    end: Array


class System(Pytree):
    """The components of a series. The methods take scalars."""

    components: tuple[Component, ...] = subtree()

    def log_survival(self, log_time: Array) -> Array:
        """The log-survival of the system."""
        return self._log_survivals(log_time).sum()

    def _log_survivals(self, log_time: Array) -> Array:
        return jnp.stack([one.log_survival(log_time) for one in self.components])

    def log_survival_at(self, t: Array) -> Array:
        """The log-survival at a time, not its log, which may be 0."""
        return jnp.where(t == 0, 0, self.log_survival(jnp.log(jnp.where(t == 0, 1, t))))

    def log_hazards(self, log_time: Array) -> Array:
        """Each cause's log-hazard of the log of the lifetime."""
        return jnp.stack([one.log_hazard(log_time) for one in self.components])

    def hazard(self, t: Array) -> Array:
        """The hazard of the system, at a time that may be 0."""
        first = sum(value_of(one.law, Hazard(0 * t), one.params()) for one in jax.lax.stop_gradient(self.components))
        log_time = jnp.log(jnp.where(t == 0, 1, t))
        return jnp.where(t == 0, jax.lax.stop_gradient(first), jnp.exp(self.log_hazards(log_time) - log_time).sum())

    def log_time_at(self, log_survival: Array) -> Array:
        """The inverse of ``log_survival``."""
        fixed, level = jax.lax.stop_gradient((self, log_survival))
        # By the root, one cause at least has met its share of the cumulative hazard.
        start = fixed._first_to_reach(level / len(self.components))  # noqa: SLF001
        is_spared = start == jnp.inf
        excess = Partial(System._excess, self, log_survival)
        root = solve(excess, jnp.where(is_spared, jnp.nan, start), largest=by_precision(level, 1e-4, 3e-2))
        return jnp.where(is_spared, start, root)

    def _first_to_reach(self, log_survival: Array) -> Array:
        return jnp.stack([one.log_time_at(log_survival) for one in self.components]).min()

    def _excess(self, log_survival: Array, log_time: Array) -> Array:
        return jnp.log(self.log_survival(log_time) / log_survival)

    def incidences(self, t: Array, rule: Gauss) -> Array:
        """The chance of failing from each cause by a time, which may be 0 or infinite."""
        chances = self._failures(safe_log(jnp.where(t == 0, 1, t)), rule).chances
        return jnp.where(t == 0, 0, chances.sum(0))

    def life_moments(self, like: Array, rule: Gauss) -> dict[str, Array]:
        """The mean and the variance of the lifetime, by name. Past its last panel the tail is taken for a power."""
        log_times, chances, end = self._failures(jnp.full_like(like, jnp.inf), rule)
        unit = jax.lax.stop_gradient(log_times[jnp.argmax(chances.sum(-1))])
        log_left, power = self.log_survival(end), jnp.exp(self.log_hazards(end)).sum()

        def beyond(order: int) -> Array:
            return jnp.exp(log_left + order * (end - unit)) * power / jnp.where(power > order, power - order, 1)

        times, chances = jnp.exp(log_times - unit), chances.sum(-1)
        mean = (chances * times).sum() + beyond(1)
        variance = (chances * (times - mean) ** 2).sum() + beyond(2) - 2 * mean * beyond(1) + mean**2 * beyond(0)
        return {
            "mean_life": jnp.where(power <= 1, jnp.inf, jnp.exp(unit) * mean),
            "life_variance": jnp.where(power <= 2, jnp.inf, jnp.exp(2 * unit) * variance),
        }

    def _panels(self, log_time: Array) -> Array:
        """The ends of panels up to a log time. Each cause has its own among them, however steep or slow it is."""
        fixed, far = jax.lax.stop_gradient(self), by_precision(log_time, 700.0, 85.0)
        last = fixed._first_to_reach(jnp.full_like(log_time, -_LAST_HAZARD))  # noqa: SLF001
        end = jnp.minimum(log_time, jnp.where(last == jnp.inf, far, last))
        shares, limit = np.exp(-np.array(_FALLS)).astype(end.dtype), jax.lax.stop_gradient(end)
        slight = by_precision(end, -1e-250, -1e-25)
        inner = [
            jax.vmap(one.log_time_at)(jnp.clip(one.log_survival(limit), -_LAST_HAZARD, slight) * shares)
            for one in fixed.components
        ]
        return jnp.append(jnp.sort(jnp.fmin(jnp.concatenate(inner), limit)), end)

    def _failures(self, log_time: Array, rule: Gauss) -> _Failures:
        """The chance of failing within a panel is exact, and a Gauss rule shares it out among times and causes."""
        ends = self._panels(log_time)
        nodes, weights = (part.astype(ends.dtype) for part in legendre.leggauss(rule.nodes))
        halves, logs = jnp.diff(ends)[:, None] / 2, pointwise(self.log_survival, ends)
        log_times, within = ends[:-1, None] + halves * (nodes + 1), -jnp.exp(logs[:-1]) * jnp.expm1(jnp.diff(logs))
        density = lambda u: jnp.exp(self.log_hazards(u) + self.log_survival(u))
        terms = jax.vmap(jax.vmap(density))(log_times) * weights[:, None]
        totals = terms.sum((1, 2))
        chances = terms * (within / jnp.where(totals > 0, totals, 1))[:, None, None]
        # Before the first panel no cause has yet hidden another.
        early = -jnp.expm1(self._log_survivals(ends[0]))
        error = jnp.abs(halves[:, 0] * totals - within).sum() + early.sum() ** 2
        tolerance = max(rule.tolerance, by_precision(ends, 0, 1e-3))
        holds = error <= tolerance * (within.sum() + early.sum()) + jnp.finfo(ends.dtype).tiny
        chances = jnp.concatenate([early[None], chances.reshape(-1, len(self.components))])
        return _Failures(jnp.append(ends[0], log_times), chances * jnp.where(holds, 1, jnp.nan), ends[-1])


def system_of(laws: Sequence[Any], params: Parameters) -> System:
    """The laws at the parameters of a series."""
    return System(tuple(component_of(law, of_cause(params, j)) for j, law in enumerate(laws)))
