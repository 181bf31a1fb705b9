"""Jeffreys' prior: each model's closed form, or derived from the information of a design.

A time limit scales the information by the expected number of failures, which depends on the total rate alone. So with
several causes the shares keep the Dirichlet posterior of the closed form, and only the law of the total changes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core.checks import Valid
from jaxcensor._core.designs import Complete, Design, check_design, has_own_rule
from jaxcensor._core.gamma_and_beta import LogitBeta
from jaxcensor._core.log_scale import Integrated
from jaxcensor._core.tails import Tail, Tails
from jaxcensor._core.target_distribution import TargetDistribution
from jaxcensor._core.targets import Parameters
from jaxcensor._core.transforms import Power
from jaxcensor._core.unknown_causes import censoring_and_loss
from jaxcensor._models import fisher
from jaxcensor._models.at_risk import periods
from jaxcensor._models.competing_risks.causes import CauseKernel
from jaxcensor._models.competing_risks.model import CompetingRisks
from jaxcensor._models.competing_risks.priors import CausePrior
from jaxcensor._models.fisher import ParameterTransform
from jaxcensor._models.fisher_integral import Clock
from jaxcensor._models.koziol_green import KoziolGreen, KoziolGreenPrior
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.model import Exponential
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import to_vector
from jaxcensor._models.parametric.priors import ScaleJeffreys
from jaxcensor._models.parametric.scale_family import ScaleFamily
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import Coordinate, RateModel, own_and_others
from jaxcensor._models.two_rates import JointDensity, project
from jaxcensor._numerics import variates
from jaxcensor._numerics.batching import for_each
from jaxcensor._numerics.density import Density
from jaxcensor._numerics.elementary import safe_log, softplus
from jaxcensor._numerics.pytree import Numeric, Pytree, static


class Jeffreys(Prior):
    """Jeffreys' prior: the square root of the determinant of the Fisher information. It is improper.

    For a model with sufficient statistics, and no design or one without a time limit, it has a closed form:

    - For one rate it is ``1 / rate``, and the posterior needs a failure.
    - For Koziol-Green it is ``1 / (rate * (1 + odds) * sqrt(odds))``, and the posterior needs a unit.
    - For ``k`` competing risks it is ``sum(rates)**(-k / 2) / sqrt(prod(rates))``, and the posterior needs a failure.

    A time limit changes the prior. Under type I censoring one rate has ``sqrt(1 - exp(-rate * time)) / rate``, whose
    posterior needs no failure. For a ``Parametric`` law the information is computed numerically.

    Args:
        design: The design whose information defines the prior. None stands for complete data.

    Raises:
        ValueError: When the prior is used, if the design is invalid or has your own censoring rule, or the information
            has no exact form under the model. Under ``RandomCensoring`` only ``log_density`` works, and a posterior is
            refused.
    """

    design: Design | None = None

    def __repr__(self) -> str:
        return f"Jeffreys({'' if self.design is None else repr(self.design)})"

    def log_density(
        self, model: Model, params: Mapping[str, Numeric] | Numeric, *, transform: ParameterTransform | None = None
    ) -> Array:
        """The unnormalised log-density: half the log-determinant of ``fisher_information``.

        With no design, the information is that of one uncensored unit.

        Args:
            model: The model.
            params: The parameters by name. With a ``transform``, an array with the new coordinates on its last axis.
            transform: A function from one vector of new coordinates to the dictionary of parameters. The density is
                then that of the new coordinates.

        Returns:
            An array with the broadcast batch shape of the model, the parameters and the design.

        Raises:
            ValueError: If the model, the parameters or the design is invalid, or the information has no exact form.

        Example:
            >>> import math
            >>> import jaxcensor as jc
            >>> round(math.exp(jc.priors.Jeffreys().log_density(jc.Exponential(), {"rate": 4.0})), 9)
            0.25
        """
        self.check()
        design = Complete(1) if self.design is None else self.design
        return for_each(fisher.half_log_determinant, fisher.ParameterPoint.of(model, params, transform), design)

    def check(self) -> Valid:
        return True if self.design is None else check_design(self.design)

    def is_proper(self) -> Valid:
        return np.False_

    def for_model(self, model: Model) -> Prior:
        self.check()
        design = Complete(1) if self.design is None else self.design
        fisher.require_exact(model, design)
        # Lost causes multiply the determinant by a constant.
        design = censoring_and_loss(design)[0]
        fisher.require_identified(model, design)
        if fisher.is_randomly_censored(design):
            raise ValueError(
                "under RandomCensoring, Jeffreys' prior is an integral of integrals at each point: it has a "
                "log_density, but is too slow for a posterior. Use Jeffreys() with no design"
            )
        if isinstance(model, ScaleFamily):
            return ScaleJeffreys.of(model, design)
        if not isinstance(model, RateModel):
            return _FromInformation(model, design)
        # Removals that depend on the clock change nothing only where the hazards are constant.
        if fisher.ends_at_a_count(design) and (model.gamma_shape is None or not has_own_rule(design)):
            return model.default_prior()
        if isinstance(model, KoziolGreen):
            return _KoziolGreenJeffreys(model, design)
        return _CauseJeffreys(model, design) if isinstance(model, CompetingRisks) else _RateJeffreys(model, design, 1)


class _FromInformation(Prior):
    model: Any
    design: Design

    def is_proper(self) -> Valid:
        return np.False_

    def check(self) -> Valid:
        return self.design.check()

    def _log_mass(self) -> Array:
        return jnp.zeros_like(self.design.units)

    def log_joint(self, params: Parameters) -> Array:
        return fisher.half_log_determinant(
            fisher.ParameterPoint(self.model, to_vector(self.model, params)), self.design
        )


class _RateJeffreys(_FromInformation, RatePrior):
    """The prior of one rate, or of the total of some ``causes``."""

    causes: int = static()

    def log_prob_of_log(self, u: Array) -> Array:
        def at(u: Array) -> Array:
            # Only the products of the rate and the design's times matter, so the rate is held at 1.
            clock = Clock(origin=-u / self.model.alpha)
            log_size, matrix = fisher.scaled_information(self.model, jnp.ones(1, u.dtype), self.design, clock)
            return self.causes * (log_size + safe_log(matrix[0, 0])) / 2

        return jax.vmap(at)(jnp.ravel(u)).reshape(jnp.shape(u))

    def tails(self) -> Tails:
        # At a low rate the information is as rare as a failure. At a high one, inspections all come too late.
        design, nu, power = self.design, self.model.nu, self.causes / 2
        if fisher.is_inspected(design):
            return Tail(nu) * power, Tail(-nu - 1, jnp.exp(-self.log_peaks()), 1.0) * power
        sure = design.failure_range[0] if periods(design)[-1].end is None else 0
        return Tail((sure == 0) * nu) * power, Tail(0.0)

    def log_peaks(self) -> Array | float:
        design: Any = self.design
        time: Any = design.times[0] if fisher.is_inspected(design) else periods(design)[0].end
        return -self.model.alpha * jnp.log(time)


class _TotalAndOdds(JointDensity):
    total: Density
    odds: Density

    def log_kernel(self, dx: Array, du: Array) -> Array:
        change = dx + self.log_total_change(du)
        return self.total.kernel.log_ratio(self.total.centre, change) + self.odds.kernel.log_ratio(self.u, du)


class _LimitedCauses(CauseKernel):
    """The closed form's kernel, times a function of the total."""

    design: Any = None

    def _total_prior(self) -> _RateJeffreys:
        return _RateJeffreys(Exponential(), self.design, len(self.shapes))

    def total(self, extra: int = 0) -> Any:
        return self._total_prior().update(self._total_shape() + extra, self.rates)

    def is_proper(self) -> Array:
        return self._total_prior().has_proper_posterior(self._total_shape(), self.rates)

    def law(self, coordinate: Coordinate) -> Integrated:
        total = self.total()
        if coordinate.name == "total":
            return total
        own, others = own_and_others(self.shapes, coordinate.cause)
        odds = LogitBeta.of(others, own, None)
        if coordinate.name == "odds":
            return odds
        u, (low, high) = odds.density.centre, total.tails()
        plane = _TotalAndOdds(total.density.centre - softplus(u), u, total.density, odds.density)
        if coordinate.name == "incidence":
            high = Tail(jnp.minimum(others, self.rates / coordinate.time))
        else:
            high = Tail(high.index + others, self.rates, 1.0)
        return Integrated(project(plane, coordinate), (Tail(jnp.minimum(low.index, own)), high))

    def mode(self, extra: int = 0) -> Array:
        """The mode of the density of the rates, times the first of them to the power ``extra``."""
        excess = self.shapes.at[0].add(extra) - 1
        shares = jnp.where((excess >= 0).all(), excess / excess.sum(), jnp.nan)
        return shares * TargetDistribution.of(self.total(1 + extra - len(excess)), Power(1.0, 1.0)).mode()

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        logs = variates.log_gamma(first, self.shapes, (*shape, len(self.shapes)), self.shapes.dtype)
        return jax.nn.softmax(logs) * self.total().draw(second, shape)[..., None]


def _limited_causes(causes: int, design: Design) -> _LimitedCauses:
    zero = jnp.zeros_like(design.units)
    return _LimitedCauses(jnp.full(causes, 0.5, zero.dtype), zero, zero - causes / 2, design=design)


class _CauseJeffreys(_FromInformation, CausePrior):
    @property
    def shapes(self) -> np.ndarray:
        return np.full(self.model.causes, 0.5)

    def kernel(self) -> CauseKernel:
        return _limited_causes(self.model.causes, self.design)


class _LimitedPair(Pytree):
    """Failure and censoring as two causes, with the methods of a ``RateAndOdds`` that do not rest on gamma laws."""

    causes: _LimitedCauses

    def is_proper(self) -> Array:
        return self.causes.is_proper()

    def log_mass(self) -> Array:
        return self.causes.total().log_mass()

    def law(self, coordinate: Coordinate) -> Integrated:
        return self.causes.law(coordinate)

    def mode(self) -> tuple[Array, Array]:
        rate, other = self.causes.mode(extra=1)
        return rate, other / rate

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        rates = self.causes.draw(key, shape)
        return rates[..., 0], rates[..., 1] / rates[..., 0]

    def _refuse(self, *_: Any) -> Any:
        raise ValueError("under Jeffreys' prior with a time limit, study the dependence through posterior.sample")

    odds_given = covariance = _refuse
    total_shape = property(_refuse)


class _KoziolGreenJeffreys(_FromInformation, KoziolGreenPrior):
    def update(self, failures: Array, censored: Array, exposure: Array) -> Any:
        causes = _limited_causes(2, self.design)
        return _LimitedPair(causes.replace(shapes=causes.shapes + jnp.stack([failures, censored]), rates=exposure))
