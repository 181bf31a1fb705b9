"""What simulated data come from: fixed parameters, or a proper prior."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcensor._core import checks
from jaxcensor._core.names import match_name
from jaxcensor._core.targets import Parameters
from jaxcensor._models.general_priors import FixedParameters, is_prior_dictionary, resolve_prior
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.model import OneRate
from jaxcensor._models.parameters import domains_of
from jaxcensor._models.prior import Prior
from jaxcensor._models.restated import Restated, restated_domains
from jaxcensor._numerics.batching import for_each
from jaxcensor._numerics.devices import is_traced
from jaxcensor._numerics.pytree import Numeric, as_leaf

TruthLike: TypeAlias = Mapping[str, Any] | Prior | Sequence[Any]


@functools.singledispatch
def true_parameters(model: Model, truth: Mapping[str, Numeric]) -> Parameters:
    """The model's own parameters, spelled properly. A target may stand for one, as the mean life for a single rate."""
    if set(truth) != set(model.parameters) and (domains := restated_domains(model, list(map(str, truth)))):
        values = {name: as_leaf(truth[name]) for name in domains}
        valid = checks.all_of(domain.check(f"the true {name}", values[name]) for name, domain in domains.items())
        params = for_each(Restated.params_of, Restated({}, model, *domains), values)
        return params if not is_traced(valid) else {name: jnp.where(valid, x, jnp.nan) for name, x in params.items()}
    names = [*model.parameters, *["mean_life"] * isinstance(model, OneRate)]
    values = {match_name("parameter of truth", str(name), names): as_leaf(x) for name, x in truth.items()}
    if not len(truth) == len(values) == len(model.parameters):
        raise ValueError(f"truth must give {' and '.join(model.parameters)} once, got {', '.join(truth) or 'nothing'}")
    if isinstance(model, OneRate) and "mean_life" in values:
        checks.positive("the true mean_life", values["mean_life"])
        return {"rate": (model.evaluate("mean_life", {"rate": jnp.asarray(1.0)}) / values["mean_life"]) ** model.alpha}
    return values


@functools.singledispatch
def as_truth(model: Model, truth: object) -> Prior:
    """Fixed parameters or a proper prior, as a prior. A bad concrete one raises ``ValueError``."""
    if isinstance(truth, Mapping) and not is_prior_dictionary(truth):
        prior = FixedParameters(true_parameters(model, truth), tuple(domains_of(model).items()))
    elif isinstance(truth, Prior) or hasattr(truth, "log_prob") or is_prior_dictionary(truth):
        prior = resolve_prior(model, truth)
    else:
        raise ValueError(f"truth must be parameters such as {{'rate': 2.5}}, or a proper prior, got {truth!r}")
    prior.check()
    if not is_traced(proper := checks.on_host(prior).is_proper()) and not np.all(proper):
        raise ValueError(f"truth must be a proper prior, for parameters to be drawn from it, got {truth!r}")
    return prior
