"""The names that stand for unions of types in the signatures, for your own annotations too."""

from jaxcensor._analyses.estimators import EstimatorLike
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters, TargetLike
from jaxcensor._models.prior import PriorLike
from jaxcensor._models.truth import TruthLike
from jaxcensor._numerics.pytree import Numbers, Numeric, OptionalNumbers

__all__ = [
    "Data",
    "EstimatorLike",
    "Numbers",
    "Numeric",
    "OptionalNumbers",
    "Parameters",
    "PriorLike",
    "TargetLike",
    "TruthLike",
    "Valid",
]
