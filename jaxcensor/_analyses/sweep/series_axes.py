"""The truths and priors of a sweep of a ``Series``, where a list may hold the options or a part for each cause."""

import re
from collections.abc import Mapping
from typing import Any

from jaxcensor._models.general_priors import is_prior_dictionary, resolve_prior
from jaxcensor._models.prior import Prior
from jaxcensor._models.restated import restated_domains
from jaxcensor._models.series.model import Series
from jaxcensor._models.series.names import is_joined, joined
from jaxcensor._models.series.priors import ByCause
from jaxcensor._models.series.truth import is_fixed, require_each
from jaxcensor._models.truth import as_truth


def series_priors(model: Series, given: Any) -> Any:
    """The axis of priors. A lone dictionary by parameter is one prior, and a list holds priors to compare."""
    return resolve_prior(model, given) if _is_by_parameter(model, given) else given


def series_truths(model: Series, given: Any) -> Any:
    """The axis of truths, each a dictionary of numbers or a prior. A list with a part for each law is one truth."""
    if isinstance(given, list | tuple):
        is_axis = not given or any(_is_whole(model, item) for item in given)
        return [_one_truth(model, item) for item in given] if is_axis else _one_truth(model, given)
    if isinstance(given, Mapping) and not _is_by_parameter(model, given) and not _is_numeric([*given.values()]):
        return {name: _one_truth(model, item) for name, item in given.items()}
    return _one_truth(model, given)


def numbered(labels: dict[str, Any]) -> dict[str, Any]:
    """The columns of a batched prior, with the number of any cause last, as in the names of the parameters."""
    return {re.sub(r"^causes_(\d+)_(?:parts_)?(.+)", r"\2_\1", name): value for name, value in labels.items()}


def _one_truth(model: Series, truth: Any) -> Any:
    if isinstance(truth, list | tuple) and all(map(is_fixed, truth)):
        require_each(model, truth)
        return joined(truth)
    return truth if is_fixed(truth) else as_truth(model, truth)


def _is_whole(model: Series, truth: Any) -> bool:
    is_numbered = isinstance(truth, Mapping) and is_joined(truth, len(model.laws))
    return is_numbered or isinstance(truth, list | tuple | ByCause)


def _is_by_parameter(model: Series, given: Any) -> bool:
    """Whether a dictionary holds a prior for each parameter, and not whole priors under names."""
    if not is_prior_dictionary(given):
        return False
    names = list(map(str, given))
    is_of = lambda law: set(names) == set(law.parameters) or restated_domains(law, names)
    # The names of priors may end in numbers too.
    is_numbered = is_joined(given, len(model.laws)) and not set(names).isdisjoint(model.parameters)
    return is_numbered or all(map(is_of, model.laws))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return not (isinstance(value, Mapping | Prior) or hasattr(value, "log_prob"))
