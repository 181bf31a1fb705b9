"""What can be estimated. A model says what each target means for it."""

from typing import Any

import numpy as np

from jaxcensor._core import checks
from jaxcensor._numerics.pytree import Numeric, Pytree, static


class Target(Pytree):
    """A target with arguments, which broadcast with the batch. Those without are named by strings."""

    def _check(self) -> Any:
        return True


class Named(Target):
    """A target that was given as a string."""

    name: str = static()

    def __repr__(self) -> str:
        return repr(self.name)


class _AtTime(Target):
    t: Numeric

    def _check(self) -> Any:
        return checks.non_negative("t", self.t)


class Reliability(_AtTime):
    """The chance of surviving past time ``t``."""


class Hazard(_AtTime):
    """The hazard at time ``t``."""


class Incidence(_AtTime):
    """The chance of failing by time ``t``; under competing risks, of failing from a cause while all causes act."""


class LifeQuantile(Target):
    """The time by which a fraction ``p`` of units has failed: B10 life is ``p=0.1``."""

    p: Numeric

    def _check(self) -> Any:
        return checks.fraction("p", self.p)


class RatePower(Target):
    """``rate**b``."""

    b: Numeric

    def _check(self) -> Any:
        return checks.non_zero("b", self.b)


class Lifetime(Target):
    """A future observation: the time of failure number ``order`` among ``n`` units, new or alive at ``after``.

    ``order`` of None is the first failure.
    """

    n: Numeric = 1
    order: Numeric = None
    after: Numeric = None

    def _check(self) -> Any:
        n = checks.on_host(self.n)
        ok = checks.require("n", n, lambda x: (x >= 1) & (x < np.inf), "at least 1")
        if self.order is not None:
            ok = ok & checks.require("order", self.order, lambda x: (x >= 1) & (x <= n), "from 1 to n")
        return ok if self.after is None else ok & checks.non_negative("after", self.after)


class Cause(Target):
    """One cause's ``target``, under competing risks. Causes count from 0."""

    j: Numeric
    target: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__["target"] = as_target(self.target)

    def _check(self) -> Any:
        return self.target._check()


def as_target(target: "str | Target") -> Target:
    """A string or a target, as a target."""
    if isinstance(target, str):
        return Named(target)
    if not isinstance(target, Target):
        raise ValueError(f"target must be a name such as 'rate', or come from jaxcensor.targets; got {target!r}")
    return target
