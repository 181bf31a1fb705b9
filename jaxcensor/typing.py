"""The names that stand for unions of types in the signatures, for your own annotations too."""

from jaxcensor._analyses.estimators import EstimatorLike
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.tails import Tails
from jaxcensor._core.targets import Parameters, TargetLike
from jaxcensor._models.fisher import ParameterTransform
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parametric.model import LifetimeFunction
from jaxcensor._models.prior import NumPyroDistribution, PriorLike
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.batching import Shape
from jaxcensor._numerics.pytree import Numbers, Numeric, OptionalNumbers

__all__ = [
    "Data",
    "EstimatorLike",
    "LifetimeFunction",
    "NumPyroDistribution",
    "Numbers",
    "Numeric",
    "OneRate",
    "OptionalNumbers",
    "ParameterTransform",
    "Parameters",
    "PriorLike",
    "Shape",
    "Tails",
    "TargetLike",
    "TruthLike",
    "Valid",
]
