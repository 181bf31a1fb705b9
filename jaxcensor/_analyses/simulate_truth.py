"""The truth that data are drawn from: fixed parameters, or a proper prior."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcensor._core import checks
from jaxcensor._core.designs import Complete, Design
from jaxcensor._core.names import match_name
from jaxcensor._core.targets import Named
from jaxcensor._models.model import Model, require_statistics
from jaxcensor._models.prior import Parameters, Prior
from jaxcensor._numerics.pytree import Pytree, as_leaf, static


class _Fixed(Pytree):
    """Parameters that answer as a prior does. ``rank`` is 1 where their last axis runs over causes."""

    values: dict[str, Any]
    rank: int = static()

    def _event_ranks(self) -> list[int]:
        return [self.rank] * len(self.values)

    def _check(self) -> Any:
        ok = True
        for name, value in self.values.items():
            holds = (checks.non_negative if name == "censoring_odds" else checks.positive)(f"the true {name}", value)
            ok = ok & (holds.all(-1) if self.rank else holds)
        return ok

    def _proper(self) -> Any:
        return np.True_

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Parameters:
        return {name: jnp.broadcast_to(value, shape + value.shape) for name, value in self.values.items()}


def causes(model: Model) -> int | None:
    """The length of the axis of causes that the model's rate has, if any."""
    require_statistics(model)
    return model._causes(Named("rate"))


def is_randomly_censored(model: Model) -> bool:
    """Whether the model's second hazard censors a unit, and is no cause of failure."""
    return "censoring_odds" in model.parameters


def as_parameters(model: Model, truth: Mapping[str, Any]) -> dict[str, Any]:
    """The model's own parameters, spelled properly. The mean life may stand for a single rate."""
    one_rate = causes(model) is None and len(model.parameters) == 1
    names = [*model.parameters, *["mean_life"] * one_rate]
    values = {match_name("parameter of truth", str(name), names): as_leaf(x) for name, x in truth.items()}
    if not len(truth) == len(values) == len(model.parameters):
        raise ValueError(f"truth must give {' and '.join(model.parameters)} once, got {', '.join(truth) or 'nothing'}")
    if "mean_life" in values:
        checks.positive("the true mean_life", values["mean_life"])
        unit = model.evaluate("mean_life", {"rate": jnp.asarray(1.0)})
        return {"rate": (unit / values["mean_life"]) ** model.alpha}  # type: ignore[attr-defined]
    if (count := causes(model)) is not None and np.shape(values["rate"])[-1:] != (count,):
        raise ValueError(f"the true rate must list {count} rates, one for each cause, got {values['rate']}")
    return values


def as_source(model: Model, truth: Any) -> Any:
    """The truth as a record that has ``_check``, ``_proper`` and ``_draw``. A bad concrete one raises."""
    rank = int(causes(model) is not None)
    if isinstance(truth, Mapping):
        source = _Fixed(as_parameters(model, truth), rank)
    elif isinstance(truth, Prior):
        source = model._resolve(truth)
    else:
        raise ValueError(f"truth must be parameters such as {{'rate': 2.5}}, or a proper prior, got {truth!r}")
    source._check()
    proper = checks.on_host(source)._proper()
    if not isinstance(proper, jax.core.Tracer) and not np.all(proper):
        raise ValueError(f"truth must be a proper prior, for parameters to be drawn from it, got {truth!r}")
    return source


def check_design(model: Model, design: Design) -> Any:
    """Where the design is valid and suits the model. A concrete one that does not raises."""
    require_statistics(model)
    if not isinstance(design, Design):
        raise ValueError(f"a design must come from jaxcensor.designs, such as TypeII(18, 12), got {design!r}")
    ok = model._check() & design.check()
    if isinstance(design, Complete):
        return ok
    if is_randomly_censored(model):
        raise ValueError("the Koziol-Green model has its own censoring, so its design must be Complete(n)")
    if (nu := model._unit_shape()) is not None:
        wording = "1 unless the design is Complete(n), because a censored unit has no sufficient statistic"
        ok = ok & checks.require("nu", nu, lambda x: x == 1, wording)
    return ok
