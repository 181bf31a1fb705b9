"""Priors on the parameters of a model.

Hyperparameters are numbers or arrays. They broadcast with the data, so one prior with arrays in it is a batch of
priors, and results can be differentiated with respect to them. They are checked when a prior is used and not when it is
built. A prior may be improper as long as the posterior is proper.

- For one rate, or for one positive parameter in a dictionary of priors: ``Gamma``, which is conjugate, ``LogNormal``,
  ``InverseGaussian``, ``Mixture``, ``Discrete``, and ``Custom`` for any NumPyro distribution.
- For the reciprocal of the rate, from Shalaby, "Bayesian Comparison Given a Type Two Censored Samples from a One
  Parameter Exponential Distribution": ``InverseGammaScale``, ``PowerScale`` and ``ExponentialScale``.
- For a rate, with heavy tails, from Mostert, Bekker and Roux, "A Bayesian analysis for censored Rayleigh model using a
  generalised hypergeometric prior": ``Hypergeometric``, ``GeneralizedF``, ``CompoundGamma``, ``F`` and ``BetaPrime``.
- For ``KoziolGreen``, from Friesl and Hurt, "On Bayesian estimation in an exponential distribution under random
  censorship": ``KoziolGreenConjugate``, ``GammaGamma`` and ``GammaBeta``.
- For ``CompetingRisks``, from Friesl, "Bayes estimators in the exponential competing risks model": ``GammaDirichlet``
  and ``CauseGammas``.
- Derived from the model: ``Jeffreys`` and ``RightHaar``.

To add a family, subclass ``RatePrior`` for one positive number, or ``Prior`` for several parameters.
"""

from jaxcensor._models.competing_risks.priors import CauseGammas, GammaDirichlet
from jaxcensor._models.jeffreys import Jeffreys
from jaxcensor._models.koziol_green import GammaBeta, GammaGamma, KoziolGreenConjugate
from jaxcensor._models.one_rate.custom_prior import Custom
from jaxcensor._models.one_rate.hypergeometric_priors import BetaPrime, CompoundGamma, F, GeneralizedF, Hypergeometric
from jaxcensor._models.one_rate.mixture_priors import Discrete, Mixture
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.one_rate.scale_priors import ExponentialScale, PowerScale
from jaxcensor._models.one_rate.standard_priors import Gamma, InverseGammaScale, InverseGaussian, LogNormal
from jaxcensor._models.parametric.priors import RightHaar
from jaxcensor._models.prior import Prior

__all__ = [
    "BetaPrime",
    "CauseGammas",
    "CompoundGamma",
    "Custom",
    "Discrete",
    "ExponentialScale",
    "F",
    "Gamma",
    "GammaBeta",
    "GammaDirichlet",
    "GammaGamma",
    "GeneralizedF",
    "Hypergeometric",
    "InverseGammaScale",
    "InverseGaussian",
    "Jeffreys",
    "KoziolGreenConjugate",
    "LogNormal",
    "Mixture",
    "PowerScale",
    "Prior",
    "RatePrior",
    "RightHaar",
]
