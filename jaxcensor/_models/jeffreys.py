"""Jeffreys' prior: each model's closed form, or derived from the information of a design."""

from typing import Any

import numpy as np
from jax import Array

from jaxcensor._core.designs import Complete, Design
from jaxcensor._models import fisher
from jaxcensor._models.jeffreys_limited import under_time_limit
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import for_each


class Jeffreys(Prior):
    """The root of the determinant of the Fisher information. It is improper.

    With no ``design``, or one without a time limit, it has a closed form. For one rate that is ``1 / rate``, and needs
    a failure. For Koziol-Green it is ``1 / (rate (1 + odds) sqrt(odds))``, and needs one unit. For competing risks it
    is ``total**(-k/2) / sqrt(prod(rates))``, and needs a failure.

    A time limit changes it. Under type I censoring one rate has ``sqrt(1 - exp(-rate * time)) / rate``, which needs no
    failure.
    """

    design: Any = None

    def __repr__(self) -> str:
        return f"Jeffreys({'' if self.design is None else repr(self.design)})"

    def log_density(self, model: Any, params: Any, *, transform: fisher.ParameterTransform | None = None) -> Array:
        """Half the log-determinant of ``fisher_information``, whose arguments these are. No design means one unit.

        >>> import jaxcensor as jc
        >>> round(float(np.exp(Jeffreys().log_density(jc.Exponential(), {"rate": 4.0}))), 9)
        0.25
        """
        self._check()
        design = Complete(1) if self.design is None else self.design
        return for_each(fisher.half_log_determinant, fisher.Point.of(model, params, transform), design)

    def _check(self) -> Any:
        return True if self.design is None else fisher.check_design(self.design)

    def _proper(self) -> Any:
        return np.False_

    def _for_model(self, model: Any) -> Prior:
        if not isinstance(self.design, Design) or self.design.time_limit is None:
            return model._jeffreys()
        return under_time_limit(model, self.design)
