"""The long table of a study as plain labels and numbers, which need none of the code that made them."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.sweep.study import Study

AXES = ("design", "truth", "prior", "target", "measure")
NUMBERS = ("value", "mcse", "used", "note")
# The columns that name things, each with the place of its axis.
NAMES = {"design": 0, "truth": 1, "prior": 2, "target": 3, "cause": 3, "estimator": 4, "measure": 4, "loss": 4}


@dataclasses.dataclass(frozen=True)
class Outline:
    """The labels of the rows. The rows run over ``AXES``, and the last varies fastest.

    Attributes:
        shape: The length of each axis.
        labels: For each axis its columns, each with a cell for every place along the axis.
        uses_prior: For each place along the last axis, whether its estimator or interval comes from the posterior.
        of_estimator: Likewise, whether it measures an estimator, and not something such as an interval.
    """

    shape: tuple[int, ...]
    labels: list[dict[str, list[Any]]]
    uses_prior: list[bool]
    of_estimator: list[bool]

    @staticmethod
    def of(study: Study) -> "Outline":
        """The outline of a study. A column whose name is taken gets the name of its axis as a prefix."""
        axes = [[one.labels for one in axis] for axis in (study.designs, study.truths, study.priors, study.targets)]
        axes.append([{"estimator": x.estimator, "measure": x.name, "loss": x.score.loss} for x in study.measures])
        owners, labels = NAMES | dict.fromkeys(NUMBERS, -1), []
        for place, rows in enumerate(axes):
            names = dict.fromkeys(name for row in rows for name, value in row.items() if value is not None)
            heading = lambda name: name if owners.setdefault(name, place) == place else f"{AXES[place]}_{name}"  # noqa: B023
            labels.append({heading(name): [row.get(name) for row in rows] for name in names})
        bayesian = {name: Estimator.of(estimator).uses_prior for name, estimator in study.estimators.items()}
        return Outline(
            tuple(map(len, axes)),
            labels,
            [bayesian.get(row.estimator, row.estimator != "mle") for row in study.measures],
            [row.score.estimator is not None and row.score.interval is None for row in study.measures],
        )

    @functools.cached_property
    def measures(self) -> list[str]:
        """For each place along the last axis, the name of its measure, with any loss."""
        names = self.labels[-1]["measure"]
        losses = self.labels[-1].get("loss", [None] * len(names))
        return [f"{name}({loss})" if loss else name for name, loss in zip(names, losses, strict=True)]

    def columns(self) -> dict[str, np.ndarray]:
        """The labels of every row."""
        picks = np.indices(self.shape).reshape(len(self.shape), -1)
        return {
            name: np.fromiter(column, object)[pick]
            for axis, pick in zip(self.labels, picks, strict=True)
            for name, column in axis.items()
        }


@dataclasses.dataclass(frozen=True)
class LongTable:
    """An outline, a column for each of ``NUMBERS``, and the replicates, which are None where values are exact."""

    outline: Outline
    numbers: dict[str, np.ndarray]
    replicates: int | None

    @functools.cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Labels, and then numbers."""
        return self.outline.columns() | self.numbers
