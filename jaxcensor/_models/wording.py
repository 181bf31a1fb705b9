"""The model, the prior and the data of a posterior in words, for printing."""

import functools
from typing import Any

import jax
import numpy as np

from jaxcensor._core.data import CauseStats, Data, Stats
from jaxcensor._core.display import Facts, if_small, span, written
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.general_priors import FunctionPrior
from jaxcensor._models.independent import Independent
from jaxcensor._models.jeffreys import Jeffreys, _FromInformation
from jaxcensor._models.koziol_green import Given
from jaxcensor._models.model import Model
from jaxcensor._models.parametric.priors import FlatLogScale, ScaleJeffreys
from jaxcensor._models.prior import Prior
from jaxcensor._models.rate_model import RateModel
from jaxcensor._models.records import Records
from jaxcensor._models.series.model import SeriesData
from jaxcensor._models.series.priors import ByCause

_NO_DATA = "none, so this is the prior"


def facts_of(model: Model, prior: Prior, data: Data) -> Facts:
    """What a posterior and its marginals print of their inputs."""
    return {"model": lambda: written(model), "prior": lambda: _prior(model, prior), "data": lambda: _data(data)}


def _is_default_jeffreys(model: Model, prior: Prior) -> bool:
    return isinstance(model, RateModel) and written(prior) == written(model.default_prior())


def _prior(model: Model, prior: Prior) -> str:
    if _is_default_jeffreys(model, prior):
        return "Jeffreys(), the default"
    if isinstance(prior, FlatLogScale) and prior.power is None:
        return "the default (flat in log scale, standard normal in log shape)"
    return written(prior)


# These classes stand for what a user wrote, and print as that.
written.register(Independent, lambda prior: written(prior.parts))
written.register(NumPyroPart, lambda part: written(part.distribution))
written.register(FunctionPrior, lambda prior: written(prior.function))
written.register(Given, lambda target: f"{written(target.target)} given {target.name}={written(target.value)}")


@written.register(Jeffreys)
@written.register(ScaleJeffreys)
@written.register(_FromInformation)
def _jeffreys(prior: Any) -> str:
    return f"Jeffreys({'' if prior.design is None else written(prior.design)})"


@written.register
def _flat_log_scale(prior: FlatLogScale) -> str:
    return "default" if prior.power is None else _jeffreys(prior) if prior.power else "RightHaar()"


@written.register
def _by_cause(prior: ByCause) -> str:
    own = zip(prior.model.laws, prior.causes, strict=True)
    return f"[{', '.join('Jeffreys()' if _is_default_jeffreys(law, part) else written(part) for law, part in own)}]"


@functools.singledispatch
def _data(data: Data) -> str:
    return _NO_DATA if data is None else written(data)


@_data.register
def _stats(stats: Stats) -> str:
    failures, exposure, units, unknown = map(if_small, (stats.failures, stats.exposure, stats.n, stats.unknown))
    if failures is None or exposure is None or not (failures.size and exposure.size):
        return f"failures {written(stats.failures)}, exposure {written(stats.exposure)}"
    is_batch = failures.ndim > isinstance(stats, CauseStats) or exposure.ndim > 0
    if not is_batch and not any(x is not None and x.any() for x in (failures, exposure, units, unknown)):
        return _NO_DATA
    words = [] if units is None or not units.size else [_counted(units, "unit")]
    if isinstance(stats, CauseStats):
        words.append(f"failures by cause [{', '.join(map(span, np.moveaxis(failures, -1, 0)))}]")
    else:
        words.append(_counted(failures, "failure"))
    if unknown is not None and unknown.any():
        words.append(f"{span(unknown)} of unknown cause")
    return ", ".join([*words, f"exposure {span(exposure)}"])


@_data.register
def _records(records: Records) -> str:
    if (totals := _totals(records)) is None:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(records))
        return f"{'traced ' * is_traced}records of shape {np.shape(records.time)}"
    exact, between, survivors = totals
    if not np.ndim(units := exact + between + survivors) and not units:
        return _NO_DATA
    intervals = f" ({span(between)} known only to an interval)" if between.any() else ""
    entries = "" if records.entry is None else ", with ages at entry"
    failures = _counted(exact + between, "failure")
    return f"{_counted(units, 'unit')}, {failures}{intervals}, {span(survivors)} censored{entries}"


@_data.register
def _series(data: SeriesData) -> str:
    each = [_data(own) for own in data.causes]
    return _NO_DATA if set(each) == {_NO_DATA} else "; ".join(f"cause {j}: {text}" for j, text in enumerate(each))


def _totals(records: Records) -> list[np.ndarray] | None:
    """The exact failures, the failures within an interval and the survivors of each dataset, if they can be read."""
    totals = []
    for column in (records.failures, np.zeros(1) if records.between is None else records.between, records.survivors):
        if (values := if_small(column)) is None or not values.size:
            return None
        totals.append(np.asarray(values.sum(-1, float)))
    return totals


def _counted(values: np.ndarray, noun: str) -> str:
    return f"{(count := span(values))} {noun}{'s' * (count != '1')}"
