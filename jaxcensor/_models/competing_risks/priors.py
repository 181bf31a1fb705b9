"""The priors of Friesl, "Bayes estimators in the exponential competing risks model", and the case it leaves open."""

from __future__ import annotations

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.targets import Named, Parameters
from jaxcensor._models.competing_risks.causes import CauseKernel
from jaxcensor._models.koziol_green import KoziolGreenConjugate
from jaxcensor._models.model import Model
from jaxcensor._models.prior import JointPrior, Prior, hyperparameter
from jaxcensor._models.rate_model import own_and_others
from jaxcensor._numerics.pytree import Numbers, OptionalNumbers, static


class CausePrior(JointPrior):
    """A prior on the rates of all causes."""

    _parameter_rank = 1

    @abc.abstractmethod
    def kernel(self) -> CauseKernel:
        """The unnormalised density of one prior, ``prod(x**(shapes - 1) * exp(-rates * x)) * sum(x)**total_power``.

        Returns:
            That density, in the internal form that the closed-form posterior uses.
        """

    def for_model(self, model: Model) -> Prior:
        causes, shape = model.causes_of(Named("rate")), np.shape(self.shapes)  # type: ignore[attr-defined]
        if causes is not None and shape[-1:] != (causes,):
            raise ValueError(f"shapes must have the {causes} causes on its last axis, got shape {shape}")
        return self

    def _log_mass(self) -> Array:
        kernel = self.kernel()
        return (jax.lax.lgamma(kernel.shapes) - kernel.shapes * jnp.log(kernel.rates)).sum() + kernel.log_total_moment()

    def log_joint(self, params: Parameters) -> Array:
        kernel, rates = self.kernel(), params["rate"]
        log = ((kernel.shapes - 1) * jnp.log(rates) - kernel.rates * rates).sum() - self.log_normaliser()
        return log if kernel.power is None else log + kernel.power * jnp.log(rates.sum())

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        return {"rate": self.kernel().draw(key, shape)}


def _least_power(prior: Any) -> Any:
    return -prior.shapes.sum(-1)


class GammaDirichlet(CausePrior):
    """For ``CompetingRisks``, a gamma prior on the total rate and an independent Dirichlet prior on the causes' shares.

    The total is ``Gamma(sum(shapes) + total_power, rate)``, and the shares are ``Dirichlet(shapes)``. These are priors
    (3.1) and (3.2) of Friesl. With no ``total_power`` the rates are independent, ``Gamma(shapes[j], rate)``, and have
    closed forms.

    Args:
        shapes: The failures from each cause that the prior is worth, of shape ``batch + (causes,)``. A 0 makes the
            prior improper.
        rate: The exposure that the prior is worth. A 0 makes the prior improper.
        total_power: The power of the total rate by which the density is multiplied; any real number. The prior is
            proper only if it is above ``-sum(shapes)``.

    Raises:
        ValueError: When the prior is used, if a shape or the rate is negative, a hyperparameter is not finite, or there
            is not one shape for each cause.
    """

    shapes: Numbers = hyperparameter(improper="at", rank=1)
    rate: Numbers = hyperparameter(improper="at")
    total_power: OptionalNumbers = hyperparameter(_least_power, improper="any", default=None)

    def kernel(self) -> CauseKernel:
        return CauseKernel(self.shapes, self.rate, self.total_power)


class CauseGammas(CausePrior):
    """For ``CompetingRisks``, a gamma prior with its own shape and rate for each cause.

    The rate of cause ``j`` is ``Gamma(shapes[j], rates[j])``, independently, as in prior (3.3) of Friesl. A
    ``total_power`` multiplies that density by a power of the total rate, which makes the causes dependent.

    Args:
        shapes: The failures from each cause that the prior is worth, of shape ``batch + (causes,)``. A 0 makes the
            prior improper.
        rates: The exposure that the prior is worth for each cause, with the same last axis. A 0 makes the prior
            improper.
        total_power: The power of the total rate; any real number up to ``max_power``. It may be traced. The prior is
            proper only if it is above ``-sum(shapes)``.
        max_power: An integer bound on ``total_power``. It is static, and a higher one costs more.

    Raises:
        ValueError: When the prior is used, if a shape or a rate is negative, a hyperparameter is not finite, there is
            not one shape and one rate for each cause, or ``total_power`` is above ``max_power``.
    """

    shapes: Numbers = hyperparameter(improper="at", rank=1)
    rates: Numbers = hyperparameter(improper="at", rank=1)
    total_power: OptionalNumbers = hyperparameter(_least_power, improper="any", default=None)
    max_power: int = static(default=10)

    def check(self) -> Valid:
        if not isinstance(self.max_power, int) or self.max_power < 0:
            raise ValueError(f"max_power must be a whole number, 0 or more, got {self.max_power!r}")
        ok = super().check()
        if np.shape(self.rates)[-1] != np.shape(self.shapes)[-1]:
            raise ValueError(f"rates has {np.shape(self.rates)[-1]} entries for {np.shape(self.shapes)[-1]} shapes")
        if self.total_power is None:
            return ok
        wording = f"at most max_power, which is {self.max_power} and can be raised"
        return ok & checks.require("total_power", self.total_power, lambda x: x <= self.max_power, wording)

    def kernel(self) -> CauseKernel:
        return CauseKernel(
            self.shapes, self.rates, self.total_power, 1 if self.total_power is None else self.max_power + 1
        )


def common_rate_gammas(prior: Prior, cause: Array | None) -> tuple[Array, Array, Array, Array | float] | None:
    """If the hazards are gammas of one rate: a cause's shape, the others', that rate and the power of the total."""
    if isinstance(prior, KoziolGreenConjugate):
        return prior.failures, prior.censored, prior.exposure, 0.0
    if not isinstance(prior, GammaDirichlet):
        return None
    own, others = own_and_others(prior.shapes, cause)
    return own, others, prior.rate, 0.0 if prior.total_power is None else prior.total_power
