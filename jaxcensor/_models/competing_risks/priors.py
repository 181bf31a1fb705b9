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
        """The prior's kernel, for one element."""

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
    """Priors (3.1) and (3.2): the total rate is ``Gamma(sum(shapes) + total_power, rate)``, and the causes' shares are
    ``Dirichlet(shapes)``. With no ``total_power`` the rates are independent gammas, and have closed forms."""

    shapes: Numbers = hyperparameter(improper="at", rank=1)
    rate: Numbers = hyperparameter(improper="at")
    total_power: OptionalNumbers = hyperparameter(_least_power, improper="any", default=None)

    def kernel(self) -> CauseKernel:
        return CauseKernel(self.shapes, self.rate, self.total_power)


class CauseGammas(CausePrior):
    """Prior (3.3): each cause's rate is ``Gamma(shapes[j], rates[j])``; the density is then multiplied by the total
    rate to the ``total_power``, if there is one.

    That power is traced, and may be any real up to ``max_power``, which is static and sets the cost.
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
