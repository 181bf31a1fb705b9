"""What the reader returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxcensor as jc

if TYPE_CHECKING:
    from jaxcensor._models.model import Model

MAX_CAUSES = 1000
MAX_CELLS = 20_000_000
_ROW_FIELDS = "time", "event", "count", "entry", "cause", "failures", "exposure", "n", "lower", "upper", "_file_rows"


@dataclasses.dataclass(frozen=True, eq=False)
class LifeData:
    """Records of lifetimes, or summaries of them, in groups. Each array has one element for each row.

    Attributes:
        groups: The groups' labels in order of appearance; ``("all",)`` where none were asked for.
        group: Each row's place in ``groups``.
        notes: How the source was read: the columns chosen, the coding of events, and any rows dropped.
        time, event, count, entry: Records: the exit time, whether it was a failure, how many units share the row, and
            their age at entry. Withdrawn units have censored rows of their own. None for summaries.
        lower, upper: None unless some failures are known only to an interval; their ``time`` is then NaN. Each row's
            lifetime lies between these ends, as ``summarize_intervals`` takes them.
        causes: The labels of the causes of failure, sorted.
        cause: Each row's place in ``causes``, and -1 where it is censored or the cause is unknown. None without causes.
        failures, exposure, n: Summaries. None for records, and ``n`` where no column gave it.
    """

    groups: tuple[str, ...]
    group: np.ndarray
    notes: tuple[str, ...]
    time: Any = None
    event: Any = None
    count: Any = None
    entry: Any = None
    causes: tuple[str, ...] = ()
    cause: Any = None
    failures: Any = None
    exposure: Any = None
    n: Any = None
    _row_labels: Callable[[], list[str]] = dataclasses.field(default=list, repr=False)
    lower: Any = None
    upper: Any = None
    _file_rows: Any = dataclasses.field(default=None, repr=False)

    @property
    def has_records(self) -> bool:
        """Whether the rows are lifetimes, and not summaries."""
        return self.time is not None

    @property
    def has_intervals(self) -> bool:
        """Whether some failures are known only to an interval."""
        return self.upper is not None

    def by_row(self) -> "LifeData":
        """The same summaries with each row as its own group, named by a column such as ``unit`` or else numbered."""
        if self.has_records:
            raise ValueError("records need a column that says which unit each belongs to: name it with --by")
        return dataclasses.replace(self, groups=tuple(self._row_labels()), group=np.arange(len(self.group)))

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum in each group of one value for each row."""
        return np.bincount(self.group, values, len(self.groups))

    def stats(self, model: "Model") -> Any:
        """The data as ``posterior``, ``estimate`` and ``mcmc`` take them, with one element for each group.

        They are the model's sufficient statistics. Where there are none, as for intervals or an unknown shape, they are
        the whole records, with each group padded to the length of the largest.
        """
        # JAX is imported where it is used, so that reading a file does not import it.
        from jaxcensor._models.records import read_rows

        check_suits(self, model)
        if needs_records(self, model):
            return self._records(model)
        if isinstance(model, jc.CompetingRisks):
            counts, overall = self._failures_by_cause(model.causes), self.stats(jc.Exponential())
            stats = model.stats_of(counts[:, 1:], overall.exposure, overall.n)
            return stats.replace(unknown=counts[:, 0]) if counts[:, 0].any() else stats
        alpha, nu = _clock_of(model)
        if not self.has_records:
            n = None if self.n is None else self.total(self.n)
            return jc.Stats(self.total(self.failures) * nu, self.total(self.exposure), n)
        count, entry = self.count if (self.count != 1).any() else None, self.entry if self.entry.any() else None
        rows = read_rows(alpha, self.time, self.event, count, entry, None, None)
        return jc.Stats(nu * self.total(rows.failures), self.total(rows.exposure), self.total(rows.units))

    def _records(self, model: "Model") -> Any:
        from jaxcensor._models.grouped_rows import padded, shared_width
        from jaxcensor._models.records import interval_censored, right_censored

        data = merged(self)
        sizes = np.bincount(data.group, minlength=len(data.groups))
        if len(sizes) * sizes.max() > MAX_CELLS:
            raise ValueError(
                f"the groups times the rows of the largest pass the limit of {MAX_CELLS:,}: split the file"
            )
        rows, mask = padded(data.group, sizes, shared_width(sizes) if data.has_intervals else sizes.max())
        count, entry = data.count[rows], data.entry[rows] if data.entry.any() else None
        if data.has_intervals:
            return interval_censored(data.lower[rows], data.upper[rows], count, entry, mask)
        if isinstance(model, jc.Series):
            columns = data.time[rows], data.event[rows], data.cause[rows]
            return model.summarize(*columns, count=count, entry=entry, mask=mask)
        return right_censored(data.time[rows], data.event[rows], count, entry, None, mask)

    def _failures_by_cause(self, causes: int) -> np.ndarray:
        """A row for each group: the failures of unknown cause, and then those of each cause."""
        if causes > MAX_CAUSES or causes * len(self.groups) > MAX_CELLS:
            raise ValueError(
                f"{causes:,} causes in {len(self.groups):,} groups pass the limit of {MAX_CAUSES:,} causes, or of "
                f"{MAX_CELLS:,} pairs of a group and a cause"
            )
        width = 1 + causes
        cell = self.group[self.event].astype(np.int64) * width + 1 + self.cause[self.event]
        return np.bincount(cell, self.count[self.event], len(self.groups) * width).reshape(-1, width).astype(float)


def ends(data: LifeData) -> tuple[np.ndarray, np.ndarray]:
    """Between what each row's lifetimes lie, for any records. A unit was alive when it entered."""
    if data.has_intervals:
        return np.maximum(data.lower, data.entry), data.upper
    return data.time, np.where(data.event, data.time, np.inf)


def last_seen(data: LifeData) -> np.ndarray:
    """When each row's units failed, were found to have failed, or were last seen working."""
    return np.where(data.event, data.upper, data.lower) if data.has_intervals else data.time


def only(data: LifeData, rows: np.ndarray) -> LifeData:
    """These rows, in the groups that have any of them."""
    columns = {name: column[rows] for name in _ROW_FIELDS if (column := getattr(data, name)) is not None}
    is_kept = np.bincount(data.group[rows], minlength=len(data.groups)) > 0
    groups = tuple(data.groups[place] for place in np.flatnonzero(is_kept).tolist())
    return dataclasses.replace(data, groups=groups, group=(np.cumsum(is_kept) - 1)[data.group[rows]], **columns)


def merged(data: LifeData) -> LifeData:
    """The same data with equal intervals in one row, whatever their causes. Inspections leave few that differ."""
    from jaxcensor._models.grouped_rows import distinct

    if not data.has_intervals:
        return data
    rows, count = distinct([data.group, data.lower, data.upper, data.entry], data.count)
    return dataclasses.replace(only(data, rows), count=count)


def needs_records(data: LifeData, model: "Model") -> bool:
    """Whether the data have no sufficient statistics under this model."""
    if data.has_records and _clock_of(model)[1] != 1 and is_incomplete(data).any():
        return True
    return data.has_intervals or isinstance(model, jc.Parametric | jc.Series)


def _clock_of(model: "Model") -> tuple[Any, Any]:
    """The ``alpha`` and ``nu`` of a rate model; for any other, those of plain time."""
    from jaxcensor._models.rate_model import RateModel

    return (model.alpha, model.nu) if isinstance(model, RateModel) else (1.0, 1)


def is_incomplete(data: LifeData) -> np.ndarray:
    """Which rows hold units that were censored, or entered late."""
    return (~data.event | (data.entry > 0)) & (data.count > 0)


def refuse(data: LifeData, bad: np.ndarray, fault: str) -> None:
    """Raise a ``ValueError`` if any row is bad. ``{row}`` in the message becomes the first of them in the file."""
    if not bad.any():
        return
    in_file = data._file_rows  # noqa: SLF001
    rows = np.flatnonzero(bad) + 1 if in_file is None else np.unique(np.asarray(in_file)[bad])
    others = f" (and {len(rows) - 1:,} more)" * (len(rows) > 1)
    raise ValueError(fault.replace("{row}", f"{'record' if in_file is None else 'row'} {rows[0]}{others}"))


def refuse_intervals(data: LifeData, what: str, instead: str) -> None:
    """Refuse intervals for something that needs the time of every failure."""
    if data.has_intervals:
        fault = f"{what} needs the time of every failure, and in {{row}} that is known only to an interval. {instead}"
        refuse(data, np.isnan(data.time), fault)


def refuse_causes_in_intervals(data: LifeData) -> None:
    """Within an interval, no one knows how long the other causes had to act."""
    instead = "--model exponential or --model weibull takes intervals, and fits the failures of all causes together"
    refuse_intervals(data, "a model of competing risks", instead)


def check_suits(data: LifeData, model: "Model") -> None:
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
        clock = time ** float(_clock_of(model)[0])
        total = data.total(data.count * clock)[data.group]
    _check_range(data, time, np.fmax(time, total), np.minimum(time, clock) if needs_records(data, model) else total)


def _check_causes(data: LifeData, model: "jc.CompetingRisks | jc.Series") -> None:
    refuse_causes_in_intervals(data)
    if data.cause is None:
        raise ValueError("competing risks need records with a column of causes: name it with --cause")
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


def _check_summaries(data: LifeData, model: "Model") -> None:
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


def _check_whole_records(data: LifeData, model: "Model") -> None:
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


def _check_range(data: LifeData, time: np.ndarray, most: np.ndarray, least: np.ndarray) -> None:
    """Refuse the times whose ``most`` overflows in the precision at work, or whose ``least`` underflows."""
    from jaxcensor._numerics.batching import precision

    limits = np.finfo(precision([time]))
    is_over, is_under = most > limits.max, (time > 0) & (least < limits.tiny)
    if data.has_records:
        is_under &= data.count > 0
    # A total that overflows is laid to the largest time in it.
    is_over &= time == time.max(where=is_over, initial=0)
    refuse(data, is_over | is_under, f"{{row}} is beyond the range of {limits.dtype}: use another unit of time")
