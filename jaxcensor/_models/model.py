"""The one interface that every analysis is written against, and what it derives from a lifetime law."""

from __future__ import annotations

import abc
import functools
import operator
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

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
    from jaxcensor._models.joint import JointPosterior
    from jaxcensor._models.prior import Prior, PriorLike

# The unconstrained values at which each parameter is tried, for a place to start a search.
_FIRST_TRIES = (0, 3, -3, 8, -8, 20, -20)


class Model(Pytree, abc.ABC):
    """The base class of every model of lifetime data. Subclass it to add a model of your own.

    A subclass lists its known constants as annotated fields, and defines up to five things:

    1. ``domains``: a dictionary that gives each parameter ``"positive"``, ``"real"``, ``"unit_interval"`` or a pair of
       bounds. It is required.
    2. ``log_likelihood`` of its data, which may be any pytree. It is required.
    3. Its targets. Each parameter is a target already. ``log_survival`` defines the targets about lifetimes, such as
       a reliability, and ``named_targets`` adds others.
    4. ``simulate``, which draws data under a design, for sweeps and risks.
    5. ``closed_form``, its posterior. Without one, a model with one or two parameters is integrated by quadrature, and
       ``mcmc`` samples a model with any number.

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
        """Check the model's own fields, such as a known shape.

        Returns:
            True where valid, as a boolean that broadcasts to the batch shape. Only traced values can give False.

        Raises:
            ValueError: If a concrete field is outside its domain.
        """
        return True

    def default_prior(self) -> Prior:
        """The prior that is used when ``None`` is given as the prior.

        Returns:
            The prior. For a model with sufficient statistics it is Jeffreys' prior for complete data.

        Raises:
            ValueError: If the model has no default prior.
        """
        names = ", ".join(self.parameters)
        raise ValueError(f"this model has no default prior: give a distribution for each of {names}")

    @abc.abstractmethod
    def log_likelihood(self, params: Parameters, data: Data, /) -> Array:
        """The log-likelihood of one dataset. It may leave out terms that depend on the data alone.

        Args:
            params: A scalar for each parameter, by name.
            data: One dataset.

        Returns:
            A scalar.
        """

    def validate_data(self, data: Data) -> Data:
        """Put a batch of data in the form that the model reads. By default, lists of numbers become arrays.

        Args:
            data: The datasets, or None for no data.

        Returns:
            The same data, in the form that ``log_likelihood`` takes.

        Raises:
            ValueError: If the data are not of this model's kind.
        """
        return jax.tree.map(as_leaf, data, is_leaf=lambda node: isinstance(node, list))

    def check_data(self, data: Data) -> Valid:
        """Check the values of one dataset. By default, a dataset is valid if it holds no NaN.

        Args:
            data: One dataset, as ``validate_data`` gives it.

        Returns:
            A boolean scalar. Where it is False, the dataset's results have the status ``INVALID``.

        Raises:
            ValueError: In an override, if a concrete value is invalid. The default never raises.
        """
        return checks.all_of(~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(data))

    def mle(self, data: Data, /) -> Parameters:
        """The maximum-likelihood estimate, found by a numerical search.

        Args:
            data: A dataset, or a batch of them.

        Returns:
            The parameters by name, each with the batch shape. They are NaN where the likelihood has no peak.
        """
        return for_each(_mle, self, self.validate_data(data))

    def first_guess(self, data: Data, prior: Prior | None = None) -> Array:
        """A point from which to search for the peak of the likelihood, or of the posterior.

        The point is unconstrained: a positive parameter is given by its logarithm, and a bounded one by its logit.

        Args:
            data: One dataset.
            prior: The prior, if the search is for the peak of a posterior.

        Returns:
            A vector of shape ``(parameters,)``.
        """
        return likeliest(self, data, jnp.asarray(_FIRST_TRIES, float_type(data)))

    def evaluate(self, target: TargetLike, params: Mapping[str, Numeric]) -> Array:
        """The value of a target at given parameters.

        Args:
            target: A name such as ``"mean_life"``, one of ``jaxcensor.targets``, or a function of the parameters.
            params: A number or an array for each parameter, by name.

        Returns:
            An array with the broadcast shape of the model, the target and the parameters.

        Raises:
            ValueError: If the model has no such target, or a parameter is missing or outside its domain.
        """
        target, values = target_of(self, target), by_name(self, params)
        self.check_target(target)
        check_parameters(self, values)
        return for_each(_evaluate, self, target, values)

    @property
    def named_targets(self) -> Mapping[str, Callable[[Parameters], Array]]:
        """The targets that have a name, each as a function from the parameters to a scalar.

        By default these are the parameters, ``"mean_life"`` and ``"life_variance"``. A subclass adds to those of
        ``super()``.
        """
        moment = lambda name: functools.partial(_lifetime_moment, self, name)
        own = {name: operator.itemgetter(name) for name in self.parameters}
        return own | {name: moment(name) for name in ("mean_life", "life_variance") if name not in own}

    def check_target(self, target: Target) -> Valid:
        """Check that the model has a target, and that the target's arguments are valid.

        Args:
            target: The target.

        Returns:
            True where valid, as a boolean that broadcasts to the batch shape. Only traced values can give False.

        Raises:
            ValueError: If the model has no such target, or a concrete argument of the target is invalid.
        """
        if isinstance(target, RatePower | Cause) or (
            isinstance(target, Named) and target.name not in self.named_targets
        ):
            choices = f"{', '.join(self.named_targets)}, Reliability, Incidence, Hazard or LifeQuantile"
            raise ValueError(f"this model has no target {target!r}; choose from {choices}")
        return target.check()

    def causes_of(self, target: Target) -> int | None:
        """The length of a target's axis of causes.

        Args:
            target: The target.

        Returns:
            The number of causes if the target has a value for each, and otherwise None.
        """
        return None

    def log_survival(self, params: Parameters, t: Array) -> Array:
        """The log of the reliability, ``log P(T > t)``, of a lifetime ``T``.

        In a subclass, write it directly: ``log(1 - cdf)`` loses the tail, where the censored units are.

        Args:
            params: A scalar for each parameter, by name.
            t: Positive times, of any shape.

        Returns:
            An array with the shape of ``t``.

        Raises:
            ValueError: If the model defines no lifetime law.
        """
        raise ValueError(f"{type(self).__name__} has no log_survival, which lifetimes and targets about them need")

    def log_density(self, params: Parameters, t: Array) -> Array:
        """The log-density of a lifetime. By default it comes from the derivative of ``log_survival``.

        Args:
            params: A scalar for each parameter, by name.
            t: Positive times, of any shape.

        Returns:
            An array with the shape of ``t``.
        """
        log_survival, slope = jax.jvp(lambda t: self.log_survival(params, t), (t,), (jnp.ones_like(t),))
        return jnp.where(log_survival == -jnp.inf, log_survival, log_survival + jnp.log(-slope))

    def hazard(self, params: Parameters, t: Array) -> Array:
        """The hazard, which is the density divided by the reliability.

        Args:
            params: A scalar for each parameter, by name.
            t: One time.

        Returns:
            A scalar.
        """
        return jnp.exp(self.log_density(params, t) - self.log_survival(params, t))

    def log_time_at(self, params: Parameters, log_survival: Array) -> Array:
        """The log of the time at which ``log_survival`` has a given value. By default it is found as a root.

        Args:
            params: A scalar for each parameter, by name.
            log_survival: The log of a reliability, as a negative scalar.

        Returns:
            A scalar.
        """
        # Near the end of a bounded support every Newton step is short, however far the hazard is off.
        excess, start = Partial(_hazard_excess, self, params, log_survival), jnp.zeros_like(log_survival)
        return solve(excess, start, largest=by_precision(start, 1e-4, 3e-2))

    def draw_lifetimes(self, key: Array, params: Parameters, units: int) -> Array:
        """Draw independent, uncensored lifetimes, by inverting ``log_survival``.

        Args:
            key: A random key.
            params: A scalar for each parameter, by name.
            units: How many lifetimes to draw.

        Returns:
            A vector of shape ``(units,)``.
        """
        return lifetimes_at(self, params, jnp.log(open_uniform(key, (units,), float_type(params))))

    def simulate(self, key: Array, params: Parameters, design: Design, units: int) -> Data:
        """Draw the data of one life test. ``jaxcensor.simulate`` checks its arguments and draws a batch.

        Args:
            key: A random key.
            params: A scalar for each parameter, by name.
            design: How the test is censored.
            units: The design's number of units, as a Python integer that can size an array.

        Returns:
            One dataset, in the form that ``log_likelihood`` takes.

        Raises:
            ValueError: If the model does not define this method.
        """
        raise ValueError(f"{type(self).__name__} has no simulate method, so no data can be drawn from it")

    def check_design(self, design: Design) -> Valid:
        """Check that a design is valid and suits the model.

        Args:
            design: The design.

        Returns:
            True where valid, as a boolean that broadcasts to the batch shape. Only traced values can give False.

        Raises:
            ValueError: If the design does not suit the model, or one of its concrete numbers is invalid.
        """
        return check_design(design)

    def closed_form(self, prior: PriorLike, data: Data) -> PriorLike | JointPosterior:
        """The posterior of one dataset in closed form, written as a prior. The parameters must be positive.

        Args:
            prior: For one parameter, a family of ``jaxcensor.priors`` or a NumPyro distribution. For several, a
                dictionary of those, under which the parameters are independent.
            data: One dataset.

        Returns:
            The posterior, in one of the same forms; or None if this prior has no closed form.
        """
        return None


def check_model(model: object) -> Valid:
    """Where a model is valid. A concrete invalid one, or anything that is no model, raises ``ValueError``."""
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
    """A target that depends on only one ``law`` within a model: that of cause ``j``.

    ``params_of`` and ``data_of`` pick that law's parameters and data from the whole model's.
    """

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
    """The likeliest of the unconstrained points that differ from the origin by one shift in one coordinate."""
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
    """``exp(u)``, clipped so that it neither overflows nor becomes 0."""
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
