"""Priors. Hyperparameters broadcast with the data, and can be differentiated."""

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
