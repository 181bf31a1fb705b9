"""Status codes, and the advice that each decodes to."""

from __future__ import annotations

import enum
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcensor._numerics.pytree import Tree
from jaxcensor._numerics.tangents import is_float


class Status(enum.IntEnum):
    """Whether one element of a result can be trusted, and if not, why.

    A bad dataset does not stop a batch: its result is flagged with a status. Results hold statuses as integer arrays.
    Compare them with a member, as in ``status == Status.OK``, or decode one element with ``Status(int(code))``.

    Codes 1 to 5 mean that a number could not be given, and NaN stands in its place. Codes from 6 on qualify a number
    that is given. Where several apply, the lowest code other than ``OK`` is reported.

    Attributes:
        OK: Code 0. The result has its stated precision.
        IMPROPER: Code 1. The posterior does not integrate to a finite number, because the prior is improper and the
            data are too few.
        INVALID: Code 2. An input is outside its domain. This stands in for ``ValueError`` where values are traced, as
            under ``jit``.
        NOT_CONVERGED: Code 3. An integral or a search missed its tolerance.
        UNKNOWN_TAIL: Code 4. The mean or the standard deviation may not exist, because a tail is too heavy or could not
            be measured. The median and the interval can still be read.
        OVERFLOW: Code 5. The result is finite, but too large for the floating-point type.
        UNDERFLOW: Code 6. The result is positive, but too small for the floating-point type, and reads 0.
        LOW_PRECISION: Code 7. The data hold over 10,000 failures, so float32 may not give three correct digits.
        BAD_MIXING: Code 8. The chains of ``mcmc`` disagree, diverge or hold too few effective draws.
        BELIEFS_NOT_MET: Code 9. ``elicit`` found no prior in the family that meets the beliefs.
        UNDETERMINED: Code 10. ``elicit`` was given beliefs that many priors in the family meet.
        COLLAPSED: Code 11. In empirical Bayes the units differ no more than by chance, so the fitted prior collapsed to
            a point and was widened. Its intervals are rough.
        OUT_OF_REACH: Code 12. In planning, no test within the limits of the search reaches the goal.
        GRID_BOUND: Code 13. A mean under ``empirical.npmle`` is set by the lowest rate of the grid, and not by the
            data.
        QUASI_RANDOM: Code 14. The quantiles come from quasi-random points, and their probabilities are right to about
            three digits.

    Example:
        >>> import jaxcensor as jc
        >>> jc.Status(1).name
        'IMPROPER'
        >>> print(jc.Status(1).advice)
        The posterior is improper...
    """

    def __new__(cls, code: int, advice: str = "") -> Status:
        member = int.__new__(cls, code)
        member._value_ = code
        return member

    def __init__(self, code: int, advice: str = "") -> None:
        self._advice = advice

    @property
    def advice(self) -> str:
        """A few sentences that say what this status means, and what to do about it."""
        return self._advice

    OK = 0, "The result holds its stated precision."
    IMPROPER = (
        1,
        "The posterior is improper: this prior needs more failures or exposure than the data hold (Jeffreys' prior "
        "needs at least one failure, RightHaar two distinct ones, and the log-logistic default a unit followed from "
        "new), or is flat where the likelihood levels off. Use a proper prior, such as a gamma prior, or pool these "
        "data with more.",
    )
    INVALID = 2, "An input is outside its domain. Repeat the call for this element alone, without jit, to see which."
    NOT_CONVERGED = (
        3,
        "An integral or a search missed its tolerance. Use float64, and check the prior for spikes, rough parts, or a "
        "density that is infinite at a bound, as Beta(2, 0.5) is. A target of your own must be positive and monotone. "
        "jaxcensor.mcmc can sample such a posterior.",
    )
    UNKNOWN_TAIL = (
        4,
        "The mean or the deviation may not exist: the tail of the posterior or of its draws is too heavy, or that of a "
        "custom prior cannot be told. Read the median and the interval, or use a prior with bounded support.",
    )
    OVERFLOW = 5, "The result is finite but too large for this precision. Use float64, or another unit of time."
    UNDERFLOW = 6, "The result is positive but too small for this precision, and reads 0. Use float64, or another unit."
    LOW_PRECISION = (
        7,
        "Float32 holds three digits only up to 10,000 failures. Call jax.config.update('jax_enable_x64', True).",
    )
    BAD_MIXING = (
        8,
        "The chains disagree, diverge or hold too few effective draws. Raise draws and warmup, raise target_accept if "
        "they diverge, or use a more informative prior.",
    )
    BELIEFS_NOT_MET = (
        9,
        "No prior of this family meets the beliefs. Compare achieved with asked, or try another family.",
    )
    UNDETERMINED = 10, "Many priors of this family meet the beliefs. Add a belief, or hold a hyperparameter fixed."
    COLLAPSED = (
        11,
        "The units differ no more than chance would make them, so the fitted prior collapsed to a point and was "
        "widened. Read the intervals as rough.",
    )
    OUT_OF_REACH = 12, "No test within the limits of the search reaches the goal. Relax the goal, or raise the limit."
    GRID_BOUND = (
        13,
        "Some units may never fail, as far as the data show, so this mean is set by the lowest rate of the grid and "
        "could be any size. Read the lower end of the interval, or pool a rate or a reliability.",
    )
    QUASI_RANDOM = (
        14,
        "This target is monotone in neither parameter, or depends on all the causes of a Series, so its quantiles come "
        "from a quasi-random rule, and their levels hold about three digits. Its mean and its deviation are exact for "
        "one law and for a system's reliability and hazard, and otherwise hold two or three digits.",
    )


def flag(condition: ArrayLike, status: Status) -> jax.Array:
    """``status`` where the condition holds, and OK elsewhere."""
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


def worst(*codes: ArrayLike) -> jax.Array:
    """The most serious of some statuses, elementwise: the lowest code other than OK."""
    pick = lambda a, b: jnp.where((a == 0) | ((b != 0) & (b < a)), b, a)
    return functools.reduce(pick, (jnp.asarray(code, jnp.int32) for code in codes))


def has_value(code: Array) -> jax.Array:
    """Whether a result with this status is a number, and not NaN."""
    return (code == Status.OK.value) | (code >= Status.UNDERFLOW.value)


def nan_where_failed(status: Array, tree: Tree) -> Tree:
    """NaN in place of every number, if the status says that there is no result."""
    return jax.tree.map(lambda leaf: jnp.where(has_value(status), leaf, jnp.nan) if is_float(leaf) else leaf, tree)
