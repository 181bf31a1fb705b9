"""The priors of a scale family that do not depend on the unit of time."""

from __future__ import annotations

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.designs import has_own_rule
from jaxcensor._core.targets import Parameters
from jaxcensor._models import fisher
from jaxcensor._models.fisher_integral import Clock
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parameters import to_vector, unconstrain
from jaxcensor._models.parametric.scale_family import LogLocationScale, ScaleFamily
from jaxcensor._models.prior import Prior
from jaxcensor._models.records import Records, typical_log_time
from jaxcensor._numerics.pytree import static


class RightHaar(Prior):
    """The right Haar prior, which is flat in the logs of the shape and of the scale. It is improper.

    It suits the ``weibull``, ``lognormal`` and ``loglogistic`` laws, whose posterior then needs two distinct failures.
    Under complete, type II and progressive designs, its equal-tailed intervals for the shape, a life quantile or a
    reliability are exact confidence intervals too. For a model with one rate it is ``1 / rate``.

    Raises:
        ValueError: When the prior is used with any other model.
    """

    def is_proper(self) -> Valid:
        return np.False_

    def for_model(self, model: Model) -> Prior:
        if isinstance(model, OneRate):
            return model.default_prior()
        if not isinstance(model, LogLocationScale):
            raise ValueError(f"RightHaar suits weibull, lognormal, loglogistic and the one-rate models, not {model!r}")
        return FlatLogScale(model, 0)


class LogScalePrior(Prior, abc.ABC):
    """An improper prior that is written in the logs of the shape and of the scale.

    A sampler measures the log of the scale from the typical time, in units of the law's width at that shape. Otherwise
    the posterior of a few failures would be a funnel.
    """

    law: Any

    @abc.abstractmethod
    def of_logs(self, log_shape: Array, log_scale: Array) -> Array:
        """The log-density of the two logarithms, at scalars."""

    def log_joint(self, params: Parameters) -> Array:
        shape, log_scale = self.law.placed(params)
        logs = unconstrain(self.law, params)
        log_jacobian = sum(log for log, name in zip(logs, self.law.parameters, strict=True) if name != "mu")
        return self.of_logs(jnp.log(shape), log_scale) - log_jacobian

    def starting_points(self, model: Model, records: Records) -> Array:
        return jnp.zeros((1, 2), records.time.dtype)

    def at_point(self, model: Model, records: Records, x: Array) -> tuple[Parameters, Array]:
        log_shape, (typical, width) = -x[0], self.law.standard_bulk(jnp.exp(-x[0]))
        log_scale = typical_log_time(records) - typical + x[1] * width
        return self.law.params_at(log_shape, log_scale), self.of_logs(log_shape, log_scale) + jnp.log(width)

    def is_proper(self) -> Valid:
        return np.False_


class FlatLogScale(LogScalePrior):
    """Flat in the log of the scale.

    Attributes:
        power: The density of the log of the shape is the shape to this power; or for None, standard normal.
        design: One whose information gives this prior. Only its batch and its checks are left to matter.
    """

    power: int | None = static(default=None)
    design: Any = None

    def check(self) -> Valid:
        return True if self.design is None else self.design.check()

    def of_logs(self, log_shape: Array, log_scale: Array) -> Array:
        return -(log_shape**2) / 2 if self.power is None else self.power * log_shape

    def gives_proper_posterior(self, records: Records) -> Valid:
        # A failure bounds the scale from above, and a unit seen alive bounds it from below.
        failed, entry = records.units - records.survivors, 0 if records.entry is None else records.entry
        alive, is_new = (records.time > entry) & (records.units > 0), entry == 0
        if self.power is None:
            return (failed.sum() > 0) & (alive & (is_new | (not self.law.has_power_tail))).any()
        # Each failure that is bounded on both sides makes small shapes less likely by a factor of the shape.
        bounded = jnp.where(records.time > 0, failed, 0).sum()
        latest = jnp.where(alive | (records.failures > 0), records.time, 0).max()
        upper = jnp.inf if records.between is None else jnp.where(records.between > 0, records.upper, jnp.inf)
        earliest = jnp.where(records.failures > 0, records.time, upper).min()
        # Large shapes are ruled out only if the units cannot all fail at one time.
        is_spread = (latest > earliest) | ((latest == earliest) & (records.failures.sum() + self.power == 0))
        return (bounded + self.power > 1) & is_spread & (alive & is_new).any()


class ScaleJeffreys(LogScalePrior):
    """Jeffreys' prior. The information depends on the scale only through its ratio to the design's times."""

    design: Any

    @staticmethod
    def of(law: ScaleFamily, design: Any) -> LogScalePrior:
        """Jeffreys' prior for a design whose information has an exact form."""
        is_flat = isinstance(law, LogLocationScale) and design.time_limit is None and not has_own_rule(design)
        return FlatLogScale(law, 1, design) if is_flat else ScaleJeffreys(law, design)

    def check(self) -> Valid:
        return self.design.check()

    def of_logs(self, log_shape: Array, log_scale: Array) -> Array:
        at, clock = log_shape, Clock(origin=log_scale)
        if isinstance(self.law, LogLocationScale):
            at, clock = jnp.zeros_like(log_shape), clock.then(jnp.exp(log_shape))
        point = to_vector(self.law, self.law.params_at(at, jnp.zeros_like(at)))
        log_size, matrix = fisher.scaled_information(self.law, point, self.design, clock)
        return log_size + jnp.log(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2) / 2 + log_shape
