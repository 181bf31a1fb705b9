"""The one interface that every analysis is written against, and what it derives from a lifetime law."""

from __future__ import annotations

import abc
import functools
import operator
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.designs import Design, check_design
from jaxcensor._core.targets import (
    Cause,
    Named,
    Parameters,
    RatePower,
    Target,
    TargetLike,
    as_target,
    b_life,
    log_survival_at,
)
from jaxcensor._models.lifetime_moments import lifetime_moments
from jaxcensor._models.parameters import by_name, check_parameters, constrain, domains_of, vector_size
from jaxcensor._numerics.batching import float_type, for_each
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.maximize import find_peak
from jaxcensor._numerics.pytree import Numeric, Pytree, as_leaf
from jaxcensor._numerics.roots import solve
from jaxcensor._numerics.variates import open_uniform

if TYPE_CHECKING:
    from jaxcensor._models.prior import Prior

# The unconstrained values at which each parameter is tried, for a place to start a search.
_FIRST_TRIES = (0, 3, -3, 8, -8, 20, -20)


class Model(Pytree, abc.ABC):
    """A model of lifetime data. A subclass lists its known constants as fields, and says five things:

    1. ``domains``: for each parameter ``"positive"``, ``"real"``, ``"unit_interval"`` or a pair of bounds.
    2. ``log_likelihood`` of its data, which may be any pytree.
    3. What its targets are. Parameters are targets already; ``log_survival`` defines those about lifetimes, and
       ``named_targets`` adds others.
    4. ``simulate``: how to draw data under a design, for sweeps and risks.
    5. Optionally, ``closed_form``: its posterior. Without one it gets quadrature for one or two parameters, and
       ``mcmc`` samples it for any number.

    Write each method for one dataset and a dictionary of scalar parameters. The analyses add the batch.
    """

    if TYPE_CHECKING:

        @property
        def domains(self) -> Mapping[str, object]: ...

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in the order of the rows of an information matrix."""
        return tuple(domains_of(self))

    def check(self) -> Valid:
        """Where the model's own fields are valid. Concrete ones that are not raise ``ValueError``."""
        return True

    def default_prior(self) -> Prior:
        """The prior that None stands for."""
        names = ", ".join(self.parameters)
        raise ValueError(f"this model has no default prior: give a distribution for each of {names}")

    @abc.abstractmethod
    def log_likelihood(self, params: Parameters, data: Data, /) -> Array:
        """The log-likelihood. It may leave out factors that depend on the data alone."""

    def validate_data(self, data: Data) -> Data:
        """A batch of data in the form that the model reads, or a ``ValueError``. None is no data."""
        return jax.tree.map(as_leaf, data, is_leaf=lambda node: isinstance(node, list))

    def check_data(self, data: Data) -> Valid:
        """Whether the values of one dataset are valid. One that is not has the status ``INVALID``."""
        return checks.all_of(~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(data))

    def mle(self, data: Data, /) -> Parameters:
        """The maximum-likelihood parameters of each dataset; NaN where the likelihood has no peak."""
        return for_each(_mle, self, self.validate_data(data))

    def first_guess(self, data: Data, prior: Prior | None = None) -> Array:
        """An unconstrained point from which to search for the peak of the likelihood, or of the posterior."""
        return likeliest(self, data, jnp.asarray(_FIRST_TRIES, float_type(data)))

    def evaluate(self, target: TargetLike, params: Mapping[str, Numeric]) -> Array:
        """The value of a target at given parameters. All broadcast."""
        target, values = target_of(self, target), by_name(self, params)
        self.check_target(target)
        check_parameters(self, values)
        return for_each(_evaluate, self, target, values)

    @property
    def named_targets(self) -> Mapping[str, Callable[[Parameters], Array]]:
        """The targets that go by a name, as functions of the parameters. A subclass adds to those of ``super()``."""
        moment = lambda name: functools.partial(_lifetime_moment, self, name)
        own = {name: operator.itemgetter(name) for name in self.parameters}
        return own | {name: moment(name) for name in ("mean_life", "life_variance") if name not in own}

    def check_target(self, target: Target) -> Valid:
        """Where a target's arguments are valid. One that the model does not have raises ``ValueError``."""
        if isinstance(target, RatePower | Cause) or (
            isinstance(target, Named) and target.name not in self.named_targets
        ):
            choices = f"{', '.join(self.named_targets)}, Reliability, Incidence, Hazard or LifeQuantile"
            raise ValueError(f"this model has no target {target!r}; choose from {choices}")
        return target.check()

    def causes_of(self, target: Target) -> int | None:
        """The length of a target's axis of causes, if it has one."""
        return None

    def log_survival(self, params: Parameters, t: Array) -> Array:
        """``log P(T > t)`` at an array of positive times. Write it directly, not as ``log(1 - cdf)``."""
        raise ValueError(f"{type(self).__name__} has no log_survival, which lifetimes and targets about them need")

    def log_density(self, params: Parameters, t: Array) -> Array:
        """The log-density of a lifetime; by default from the derivative of ``log_survival``."""
        log_survival, slope = jax.jvp(lambda t: self.log_survival(params, t), (t,), (jnp.ones_like(t),))
        return jnp.where(log_survival == -jnp.inf, log_survival, log_survival + jnp.log(-slope))

    def hazard(self, params: Parameters, t: Array) -> Array:
        """The hazard at one time."""
        return jnp.exp(self.log_density(params, t) - self.log_survival(params, t))

    def log_time_at(self, params: Parameters, log_survival: Array) -> Array:
        """The log of the one time at which the log-survival has this value; by default as a root."""
        # Near the end of a bounded support every Newton step is short, however far the hazard is off.
        excess, start = Partial(_hazard_excess, self, params, log_survival), jnp.zeros_like(log_survival)
        return solve(excess, start, largest=by_precision(start, 1e-4, 3e-2))

    def draw_lifetimes(self, key: Array, params: Parameters, units: int) -> Array:
        """A vector of independent lifetimes, by inverting ``log_survival``."""
        return lifetimes_at(self, params, jnp.log(open_uniform(key, (units,), float_type(params))))

    def simulate(self, key: Array, params: Parameters, design: Design, units: int) -> Data:
        """One dataset. ``units`` is the design's number of units, as an integer that can size an array."""
        raise ValueError(f"{type(self).__name__} has no simulate method, so no data can be drawn from it")

    def check_design(self, design: Design) -> Valid:
        """Where a design is valid and suits the model. A concrete one that does not raises ``ValueError``."""
        return check_design(design)

    def closed_form(self, prior: Any, data: Data) -> Any:
        """The posterior, written as a prior; or None where this prior has no closed form.

        For one parameter, both are a family of ``jaxcensor.priors`` or a NumPyro distribution. For several, both are
        dictionaries of those, and the parameters are independent. The parameters must be positive.
        """
        return None


def check_model(model: object) -> Valid:
    """Where a model is valid. Anything concrete that is not raises ``ValueError``."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a model such as jaxcensor.Exponential() or a Parametric, got {model!r}")
    valid = model.check()
    domains_of(model)
    return valid


@functools.singledispatch
def target_of(model: Model, target: TargetLike) -> Target:
    """``as_target``, where a name such as ``"b10"`` is a life quantile unless the model has a target of that name."""
    is_b_life = isinstance(target, str) and b_life(target) and target not in model.named_targets
    return b_life(target) if is_b_life else as_target(target)  # type: ignore[arg-type, return-value]


class Alone(NamedTuple):
    """A target that is of one ``law`` within a model, and how to pick that law's parameters and data."""

    law: Model
    target: Target
    j: int
    params_of: Callable[[Parameters], Parameters]
    data_of: Callable[[Data], Data]


@functools.singledispatch
def acting_alone(model: Model, target: Target) -> Alone | None:
    """The one law on which a target depends, in a model whose likelihood is a product of those of several."""
    return None


def checked_data(model: Model, data: Data) -> Data:
    """The data in the form that the model reads. Concrete values that it refuses raise ``ValueError``."""
    if data is None:
        raise ValueError("the data must be as model.summarize gives them, got None")
    model.check_data(data := model.validate_data(data))
    return data


def checked_log_likelihood(model: Model, params: Parameters, data: Data) -> Array:
    """The log-likelihood of one dataset, or 0 with no data."""
    if data is None:
        return jnp.zeros((), float_type(params))
    return checks.returned("log_likelihood", model.log_likelihood(params, data))


def lifetimes_at(model: Model, params: Parameters, log_survivals: Array) -> Array:
    """The times at which the log-survival has a vector of values."""
    return jnp.exp(jax.vmap(lambda log_survival: model.log_time_at(params, log_survival))(log_survivals))


def likeliest(model: Model, data: Data, shifts: Array) -> Array:
    """The best of the unconstrained points that differ from the origin by one of these shifts in one coordinate."""
    size = vector_size(model)
    points = (shifts[:, None, None] * jnp.eye(size, dtype=shifts.dtype)).reshape(-1, size)
    heights = jax.vmap(lambda point: checked_log_likelihood(model, constrain(model, point)[0], data))(points)
    return points[jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))]


def _evaluate(model: Model, target: Target, params: Parameters) -> Array:
    return jnp.where(check_parameters(model, params) & target.check(), target.value_at(model, params), jnp.nan)


def _mle(model: Model, data: Data) -> Parameters:
    def height(point: Array) -> Array:
        return checked_log_likelihood(model, constrain(model, point)[0], data)

    def climb(_: object, start: Array) -> Array:
        peak = find_peak(height, start)
        return jnp.where(peak.found, peak.point, jnp.nan)

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacobian(linear)(jnp.zeros_like(right)), right)

    start = model.first_guess(jax.lax.stop_gradient(data))
    return constrain(model, jax.lax.custom_root(jax.grad(height), start, climb, solve_linear))[0]


def _hazard_excess(model: Model, params: Parameters, log_survival: Array, u: Array) -> Array:
    """A rising function of the log time ``u`` that is 0 where the log-survival has this value."""
    return jnp.log(model.log_survival(params, time_at(u)) / log_survival)


def time_at(u: Array) -> Array:
    """``exp(u)``, held within the positive numbers."""
    far = by_precision(u, 700.0, 85.0)
    return jnp.exp(jnp.clip(u, -far, far))


def _log_survival_of_log(model: Model, params: Parameters, u: Array) -> Array:
    return log_survival_at(model, params, time_at(u))


def _lifetime_moment(model: Model, name: str, params: Parameters) -> Array:
    log_median = model.log_time_at(params, jnp.full_like(next(iter(params.values())), -0.7))
    return lifetime_moments(Partial(_log_survival_of_log, model, params), log_median)[name]


def is_an_integral(model: Model, target: Target) -> bool:
    """Whether a target is a moment of the lifetime for which the model has no formula."""
    function = model.named_targets.get(target.name) if isinstance(target, Named) else None
    return getattr(function, "func", None) is _lifetime_moment
