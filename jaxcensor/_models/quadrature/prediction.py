"""The predictive density of a future failure: its density given the parameters, summed over their quadrature nodes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Lifetime
from jaxcensor._models.quadrature.parameter_plane import ParameterPlane, pointwise
from jaxcensor._numerics import variates
from jaxcensor._numerics.elementary import log1mexp, safe_log, softplus, where_finite
from jaxcensor._numerics.gamma_function import log_beta
from jaxcensor._numerics.plane.mesh import Mesh
from jaxcensor._numerics.plane.sums import sum_up, total
from jaxcensor._numerics.plane.table import Plane, Section, Strip, Table
from jaxcensor._numerics.pytree import Pytree


class FutureFailure(Pytree):
    """The log of the wait for a failure, given the parameters. A wait starts at ``after``, if the target has one."""

    plane: ParameterPlane
    future: Lifetime

    def _spent(self, place: Any, x: Array) -> Array | float:
        """The log of the chance of lasting until the wait starts."""
        if (after := self.future.after) is None:
            return 0.0
        return jnp.where(after == 0, 0, self.plane.log_survival(place, x, jnp.log(jnp.where(after == 0, 1, after))))

    def _log_start(self) -> Array | None:
        return None if self.future.after is None else jnp.maximum(safe_log(self.future.after), -1e30)

    def log_density(self, place: Any, log_wait: Array, x: Array) -> Array:
        """The log-density of the log of the wait, at one point of the plane."""
        n, order, log_start = self.future.n, self.future.order, self._log_start()
        log_time = log_wait if log_start is None else jnp.logaddexp(log_start, log_wait)
        log_survival = jnp.minimum(self.plane.log_survival(place, x, log_time) - self._spent(place, x), 0)
        log = self.plane.log_hazard(place, x, log_time) + (log_wait - log_time)
        if order is None:
            log = log + jnp.log(n) + n * log_survival
        else:
            earlier = (order - 1) * log1mexp(jnp.where(order == 1, -1, log_survival))
            log = log + earlier + (n - order + 1) * log_survival - log_beta(order, n - order + 1)
        return jnp.where(log_survival == -jnp.inf, log_survival, log)

    def log_wait_at(self, place: Any, x: Array, hazard: Array) -> Array:
        """The log of the wait in which a unit meets this much cumulative hazard."""
        log_time, log_start = self.plane.log_time_at(place, x, self._spent(place, x) - hazard), self._log_start()
        return log_time if log_start is None else log_time + log1mexp(jnp.minimum(log_start - log_time, 0))

    def draw_hazards(self, key: Array, size: int, dtype: Any) -> Array:
        """Draw the cumulative hazards at which the failure comes. The chance of failing by then is a beta variate."""
        order = 1 if self.future.order is None else self.future.order
        failed, alive = variates.log_gamma(
            key, jnp.asarray([order, self.future.n - order + 1], dtype), (size, 2), dtype
        ).T
        return softplus(failed - alive)


class Predictive(Plane):
    """The density of the log of the wait."""

    failure: FutureFailure
    table: Table

    @property
    def is_line(self) -> bool:
        return True

    @property
    def is_opaque(self) -> bool:
        return False

    @property
    def is_known_proper(self) -> Valid:
        return True

    def starts(self) -> Array:
        failure, peak = jax.lax.stop_gradient((self.failure, self.table.peak))
        order, n = 1 if failure.future.order is None else failure.future.order, failure.future.n
        hazard = (-jnp.log1p(-order / (n + 1))).astype(peak.outer.point.dtype)
        return failure.log_wait_at(peak.place, (peak.inner or peak.outer).point, hazard)[None]

    def section(self, v: Array) -> Section:
        log, error = self._mixture(v)
        return Section(log, v, error=error)

    def _mixture(self, log_wait: Array) -> tuple[Array, Array]:
        """The log-density, and its relative error."""
        mesh = self.table.mesh

        def along(strip: Strip) -> tuple[Array, Array]:
            given = Partial(FutureFailure.log_density, self.failure, strip.place, log_wait)
            if strip.mesh is None or strip.logs is None:
                return strip.level + where_finite(given, jnp.zeros_like(log_wait)), strip.error
            counts = strip.logs > -jnp.inf
            logs = pointwise(
                lambda x: where_finite(given, x), jnp.where(counts, strip.mesh.points(), strip.mesh.centre)
            )
            log, error = _sum(strip.mesh, jnp.where(counts, strip.logs + logs, -jnp.inf))
            return strip.level + log, error + strip.error

        logs, errors = (x.reshape(-1, mesh.size) for x in self.table.each(along))
        logs = jnp.where(self.table.strips.level.reshape(logs.shape) > -jnp.inf, logs, -jnp.inf)
        log, error = _sum(mesh, logs, errors)
        return log, error + ~(self.table.is_sound > 0)


def _sum(mesh: Mesh, logs: Array, errors: Array | float = 0.0) -> tuple[Array, Array]:
    """The log of an integral, and its relative error, given those of its values."""
    sums = sum_up(mesh, logs[None], jnp.ones_like(logs)[None], whole=True)
    mass = total(sums.values[0])
    error = sums.errors.sum() + total(jnp.where(sums.values[0] > 0, sums.values[0] * errors, 0))
    return sums.log_scale[0] + safe_log(mass), jax.lax.stop_gradient(jnp.where(mass > 0, error / mass, 0))
