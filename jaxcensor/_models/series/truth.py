"""What the data of a series come from: for each cause, fixed parameters or a proper prior."""

from collections.abc import Mapping
from typing import Any

from jaxcensor._core.targets import Parameters
from jaxcensor._models.general_priors import is_prior_dictionary
from jaxcensor._models.model import Model
from jaxcensor._models.prior import Prior
from jaxcensor._models.series.model import Series
from jaxcensor._models.series.names import each_cause, is_joined, joined, of_cause
from jaxcensor._models.series.priors import ByCause
from jaxcensor._models.truth import as_truth, true_parameters


def is_fixed(truth: object) -> bool:
    """Whether a truth is a dictionary of numbers."""
    return isinstance(truth, Mapping) and not is_prior_dictionary(truth)


def require_each(model: Series, truths: list[Any] | tuple[Any, ...]) -> None:
    """Refuse a list of truths that has not one for each cause."""
    if len(truths) != len(model.laws):
        raise ValueError(f"a list of truths must have one for each of the {len(model.laws)} causes, got {len(truths)}")


@true_parameters.register
def _true_parameters(model: Series, truth: Mapping[str, Any]) -> Parameters:
    parts = [of_cause(truth, j) if is_joined(truth, len(model.laws)) else truth for j in range(len(model.laws))]
    return joined(each_cause(true_parameters, model.laws, parts))


@as_truth.register
def _as_truth(model: Series, truth: object) -> Prior:
    truth = truth.causes if isinstance(truth, ByCause) else truth
    if not isinstance(truth, list | tuple):
        return as_truth.dispatch(Model)(model, truth)
    require_each(model, truth)
    if all(map(is_fixed, truth)):
        return as_truth(model, joined(truth))
    return ByCause(model, each_cause(as_truth, model.laws, truth))
