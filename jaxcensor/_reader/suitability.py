"""Whether a model can take the data of a file, and if not, the row at fault."""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxcensor as jc
from jaxcensor._reader.selection import is_incomplete, last_seen

if TYPE_CHECKING:
    from jaxcensor._models.model import Model
    from jaxcensor._reader.data import LifeData


def needs_records(data: "LifeData", model: "Model") -> bool:
    """Whether the data have no sufficient statistics under this model."""
    if data.has_records and clock_of(model)[1] != 1 and is_incomplete(data).any():
        return True
    return data.has_intervals or isinstance(model, jc.Parametric | jc.Series)


def clock_of(model: "Model") -> tuple[Any, Any]:
    """The ``alpha`` and ``nu`` of a rate model; for any other, those of plain time."""
    from jaxcensor._models.rate_model import RateModel

    return (model.alpha, model.nu) if isinstance(model, RateModel) else (1.0, 1)


def refuse(data: "LifeData", bad: np.ndarray, fault: str) -> None:
    """Raise a ``ValueError`` if any row is bad. ``{row}`` in the message becomes the first of them in the file."""
    if not bad.any():
        return
    in_file = data._file_rows  # noqa: SLF001
    rows = np.flatnonzero(bad) + 1 if in_file is None else np.unique(np.asarray(in_file)[bad])
    others = f" (and {len(rows) - 1:,} more)" * (len(rows) > 1)
    raise ValueError(fault.replace("{row}", f"{'record' if in_file is None else 'row'} {rows[0]}{others}"))


def refuse_intervals(data: "LifeData", what: str, instead: str) -> None:
    """Refuse intervals for something that needs the time of every failure."""
    if data.has_intervals:
        fault = f"{what} needs the time of every failure, and in {{row}} that is known only to an interval. {instead}"
        refuse(data, np.isnan(data.time), fault)


def require_causes(data: "LifeData") -> None:
    """Competing risks need causes and exact times: an interval hides how long the other causes had to act."""
    instead = "--model exponential or --model weibull takes intervals, and fits the failures of all causes together"
    refuse_intervals(data, "a model of competing risks", instead)
    if data.cause is None:
        raise ValueError("competing risks need records with a column of causes: name it with --cause")


def check_suits(data: "LifeData", model: "Model") -> None:
    """Refuse what a file may hold and this model cannot take. The model's own checks would cite no row of the file."""
    if isinstance(model, jc.CompetingRisks | jc.Series):
        _check_causes(data, model)
    if isinstance(model, jc.KoziolGreen):
        instead = "--model exponential takes intervals, and assumes nothing about the censoring"
        refuse_intervals(data, "the Koziol-Green model", instead)
    if not data.has_records:
        _check_summaries(data, model)
        return
    if needs_records(data, model):
        _check_whole_records(data, model)
    model.check()
    time = last_seen(data)
    with np.errstate(all="ignore"):
        clock = time ** float(clock_of(model)[0])
        total = data.total(data.count * clock)[data.group]
    _check_range(data, time, np.fmax(time, total), np.minimum(time, clock) if needs_records(data, model) else total)


def _check_causes(data: "LifeData", model: "jc.CompetingRisks | jc.Series") -> None:
    require_causes(data)
    if (causes := len(model.laws) if isinstance(model, jc.Series) else model.causes) != len(data.causes):
        raise ValueError(
            f"the model has {causes} causes, but the data have {len(data.causes)}: {', '.join(data.causes)}"
        )
    if isinstance(model, jc.Series):
        is_unknown = data.event & (data.cause < 0) & (data.count > 0)
        refuse(
            data,
            is_unknown,
            f"--law needs the cause of every failure, and {data.count[is_unknown].sum():,.0f} of them have none, from "
            "{row}. Without --law, the causes are exponential and these failures count exactly",
        )


def _check_summaries(data: "LifeData", model: "Model") -> None:
    if needs_records(data, model):
        raise ValueError(
            "summaries hold nothing about the shape of a law, so this needs a file with each unit's time. Where the "
            "exposure is a total time on test, only the exponential model can use it"
        )
    _check_range(data, data.exposure, total := data.total(data.exposure)[data.group], total)
    if isinstance(model, jc.KoziolGreen):
        if data.n is None:
            raise ValueError("the Koziol-Green model needs each row's number of units: name its column with --n")
        is_over = (data.failures > data.n) & (data.total(data.failures - data.n) > 0)[data.group]
        refuse(
            data,
            is_over,
            "{row} has more failures than units, and under the Koziol-Green model a unit fails once. If units were "
            "repaired or replaced, use --model exponential",
        )


def _check_whole_records(data: "LifeData", model: "Model") -> None:
    at_zero = data.event & (last_seen(data) == 0) & (data.count > 0)
    if isinstance(model, jc.Series):
        is_timed = [isinstance(law, jc.Parametric | jc.GeneralizedGamma) for law in model.laws]
        at_zero &= np.array(is_timed)[data.cause]
        remedy = "Give its true time, or leave out --law: exponential causes can take it"
    else:
        remedy = (
            "If the unit was found failed at a first inspection, it is left-censored: give it as an interval from 0 to "
            "the time of that inspection, in two columns named with --lower and --upper"
        )
    refuse(data, at_zero, f"{{row}} has a failure at time 0, which this fit cannot take. {remedy}")
    if data.has_intervals:
        is_early = np.where(data.lower > 0, data.lower < data.entry, (data.upper <= data.entry) & (data.entry > 0))
        refuse(data, is_early, "in {row} the unit enters too late for its interval: it must be working when it enters")


def _check_range(data: "LifeData", time: np.ndarray, most: np.ndarray, least: np.ndarray) -> None:
    """Refuse the times whose ``most`` overflows in the precision in use, or whose ``least`` underflows."""
    from jaxcensor._numerics.batching import precision

    limits = np.finfo(precision([time]))
    is_over, is_under = most > limits.max, (time > 0) & (least < limits.tiny)
    if data.has_records:
        is_under &= data.count > 0
    # A total that overflows is blamed on the largest time in it.
    is_over &= time == time.max(where=is_over, initial=0)
    refuse(data, is_over | is_under, f"{{row}} is beyond the range of {limits.dtype}: use another unit of time")
