"""A lifetime law given by its log-density and its log-survival."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core import targets
from jaxcensor._core.targets import Target, as_target
from jaxcensor._models.parametric.domain import Domain
from jaxcensor._models.parametric.records import Records, interval_censored, right_censored
from jaxcensor._models.prior import Parameters
from jaxcensor._numerics.batching import elementwise
from jaxcensor._numerics.density import Density, Kernel
from jaxcensor._numerics.elementary import by_precision, log1mexp
from jaxcensor._numerics.maximize import find_peak
from jaxcensor._numerics.pytree import Numeric, as_leaf
from jaxcensor._numerics.roots import find_root, implicit

LifetimeFunction = Callable[[Parameters, Array], Array]


class Parametric:
    """Your own lifetime law, for ``mcmc``, ``fisher_information`` and ``asymptotics``.

    Args:
        log_density: ``log_density(params, t)``, for a dictionary of scalars and an array of positive times.
        log_survival: The same for ``log P(T > t)``. Write it directly, not as ``log(1 - cdf)``.
        parameters: For each name ``"positive"``, ``"real"``, ``"unit_interval"``, a pair of bounds, or a NumPyro
            constraint. Their order is that of the rows of an information matrix.
        targets: Further targets by name, as functions of the parameters. A ``"mean_life"`` or ``"life_variance"``
            among them replaces the integral.
        start: Where searches begin, for a law that they lose their way in.

    >>> model = Parametric(
    ...     lambda p, t: jnp.log(p["rate"]) - p["rate"] * t, lambda p, t: -p["rate"] * t, {"rate": "positive"}
    ... )
    >>> float(model.log_likelihood({"rate": 1.0}, model.summarize([50.0], [0])))
    -50.0
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __init__(
        self,
        log_density: LifetimeFunction,
        log_survival: LifetimeFunction,
        parameters: Mapping[str, Any],
        *,
        targets: Mapping[str, Callable[[Parameters], Array]] | None = None,
        start: Mapping[str, float] | None = None,
    ) -> None:
        if not callable(log_density) or not callable(log_survival):
            raise ValueError("log_density and log_survival must be functions of (params, t)")
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError(f"parameters must be a dictionary such as {{'scale': 'positive'}}, got {parameters!r}")
        self.log_density, self.log_survival, self.parameters = log_density, log_survival, tuple(parameters)
        self._domains = {name: Domain.of(name, constraint) for name, constraint in parameters.items()}
        self._targets = dict(targets or {})
        self._start = None if start is None else named(self, start, "start")
        if self._start is not None:
            self._check_parameters(self._start)

    def __repr__(self) -> str:
        return f"<Parametric({', '.join(self.parameters)}) at {id(self):#x}>"

    def summarize(
        self,
        time: Numeric,
        event: Numeric = None,
        *,
        count: Numeric = None,
        entry: Numeric = None,
        removed: Numeric = None,
        mask: Numeric = None,
    ) -> Records:
        """Check right-censored records. The arguments are those of ``Exponential.summarize``."""
        return right_censored(time, event, count, entry, removed, mask)

    def summarize_intervals(
        self, lower: Numeric, upper: Numeric, *, count: Numeric = None, entry: Numeric = None, mask: Numeric = None
    ) -> Records:
        """Check records of lifetimes that are known to lie from ``lower`` to ``upper``.

        Equal ends are an exact failure, a ``lower`` of 0 is left censoring, and an ``upper`` of inf right censoring.
        """
        return interval_censored(lower, upper, count, entry, mask)

    def log_likelihood(self, params: Mapping[str, Numeric], records: Records) -> Array:
        """The whole log-likelihood of each dataset. Parameters broadcast with the batch."""
        return _log_likelihood(self, named(self, params), self._adopt(records))

    def mle(self, records: Records) -> Parameters:
        """The maximum-likelihood parameters; NaN for a dataset whose likelihood has no peak."""
        return _mle(self, self._adopt(records))

    def evaluate(self, target: str | Target, params: Mapping[str, Numeric]) -> Array:
        """The value of a target at given parameters. All broadcast."""
        target, params = as_target(target), named(self, params)
        self._check_target(target)
        self._check_parameters(params)
        return _evaluate(self, target, params)

    def _adopt(self, records: Any) -> Records:
        if not isinstance(records, Records):
            raise ValueError(f"the data must come from this model's summarize, got {type(records).__name__}")
        return records

    def _check(self) -> Any:
        return True

    def _check_target(self, target: Target) -> Any:
        names = dict.fromkeys((*self.parameters, "mean_life", "life_variance", *self._targets))
        timed = targets.Reliability | targets.Incidence | targets.Hazard | targets.LifeQuantile | targets.Lifetime
        if not isinstance(target, timed) and not (isinstance(target, targets.Named) and target.name in names):
            others = "Reliability, Incidence, Hazard or LifeQuantile"
            raise ValueError(f"this model has no target {target!r}; choose from {', '.join(names)}, {others}")
        return target._check()

    def _range(self, target: Target) -> tuple[float, float]:
        """The bounds of a target, as far as they are known."""
        match target:
            case targets.Named(name) if name not in ("mean_life", "life_variance"):
                return (-math.inf, math.inf) if name in self._targets else self._domains[name]
            case targets.Reliability() | targets.Incidence():
                return 0.0, 1.0
        return 0.0, math.inf

    def _check_parameters(self, params: Parameters) -> Any:
        ok = True
        for name, domain in self._domains.items():
            ok = ok & domain.check(name, params[name])
        return ok

    def _causes(self, target: Target) -> None:
        return None

    def _default_prior(self) -> Any:
        raise ValueError(
            f"this model has no default prior: give a distribution for each of {', '.join(self.parameters)}"
        )

    def _constrain(self, point: Array) -> tuple[Parameters, Array]:
        """The parameters at a point of the unconstrained space, and the log of the Jacobian."""
        pairs = {name: domain.constrain(z) for (name, domain), z in zip(self._domains.items(), point, strict=True)}
        return {name: pair[0] for name, pair in pairs.items()}, jnp.stack([pair[1] for pair in pairs.values()]).sum()

    def _first_guess(self, records: Records) -> Array:
        """An unconstrained point: the origin, or with one parameter set to a power of the typical time."""
        log_time = records._typical_log_time()
        if self._start is not None:
            start = self._start
            return jnp.stack([d.unconstrain(jnp.asarray(start[k], log_time.dtype)) for k, d in self._domains.items()])
        size = len(self.parameters)
        powers = jnp.asarray([0, 1, -1, -2], log_time.dtype)[:, None, None]
        points = (log_time * powers * jnp.eye(size, dtype=log_time.dtype)).reshape(-1, size)
        heights = jax.vmap(lambda point: self._total(self._constrain(point)[0], records))(points)
        return points[jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))]

    def _total(self, params: Parameters, records: Records) -> Array:
        """The log-likelihood of one dataset. A term that no unit has is evaluated where it can spoil no gradient."""
        harmless = jax.lax.stop_gradient(jnp.exp(records._typical_log_time()))

        def term(function: LifetimeFunction, time: Array, units: Array) -> Array:
            counted = (units != 0) & (time != 0)
            return jnp.where(counted, function(params, jnp.where(counted, time, harmless)), 0)

        alive = records.survivors if records.between is None else records.survivors + records.between
        log_alive = term(self.log_survival, records.time, alive)
        rows = records.failures * term(self.log_density, records.time, records.failures) + alive * log_alive
        if records.between is not None:
            fall = term(self.log_survival, records.upper, records.between) - log_alive
            rows = rows + records.between * log1mexp(jnp.where(records.between != 0, fall, -1))
        if records.entry is not None:
            rows = rows - records.units * term(self.log_survival, records.entry, records.units)
        return rows.sum()

    def _log_time(self, params: Parameters, log_survival: Array) -> Array:
        """The log of the time at which the log-survival has a given value."""
        fixed = jax.lax.stop_gradient(residual := Partial(_hazard_excess, self, params, log_survival))
        root = find_root(lambda u: jax.jvp(fixed, (u,), (jnp.ones_like(u),)), jnp.zeros_like(log_survival))
        return implicit(residual, root.x)

    def _lifetime(self, params: Parameters, after: Array | None, hazard: Array) -> Array:
        """When a unit that is new, or alive at ``after``, has met so much more cumulative hazard."""
        spent = (
            0 if after is None else jnp.where(after > 0, self.log_survival(params, jnp.where(after > 0, after, 1)), 0)
        )
        return jnp.exp(self._log_time(params, spent - hazard))

    def _value(self, target: Target, params: Parameters) -> Array:
        """A target at one set of parameters."""
        match target:
            case targets.Named(name) if name in self._targets:
                return jnp.asarray(self._targets[name](params))
            case targets.Named(name):
                return params[name] if name in params else _moments(self, params)[name]
            case targets.Reliability(t) | targets.Incidence(t):
                log = jnp.where(t == 0, 0, self.log_survival(params, jnp.where(t == 0, 1, t)))
                return jnp.exp(log) if isinstance(target, targets.Reliability) else -jnp.expm1(log)
            case targets.Hazard(t):
                return self._hazard(params, t)
            case targets.LifeQuantile(p):
                return jnp.exp(self._log_time(params, jnp.log1p(-p)))
        raise ValueError("a future lifetime has no one value at given parameters")

    def _hazard(self, params: Parameters, t: Array) -> Array:
        return jnp.exp(self.log_density(params, t) - self.log_survival(params, t))


jax.tree_util.register_static(Parametric)


def named(model: Any, params: Any, argument: str = "params") -> Parameters:
    """A value for each of a model's parameters, in its order, or a ``ValueError``."""
    if not isinstance(params, Mapping) or set(params) != set(model.parameters):
        given = ", ".join(map(str, params)) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(f"{argument} must be a dictionary with the keys {', '.join(model.parameters)}; got {given}")
    return {name: as_leaf(params[name]) for name in model.parameters}


def time_at(u: Array) -> Array:
    """``exp(u)``, held within the positive numbers."""
    far = by_precision(u, 700.0, 85.0)
    return jnp.exp(jnp.clip(u, -far, far))


def _hazard_excess(model: Parametric, params: Parameters, log_survival: Array, u: Array) -> Array:
    return jnp.log(model.log_survival(params, time_at(u)) / log_survival)


class _LogLifetime(Kernel):
    model: Parametric
    params: Parameters

    def log_kernel(self, u: Array) -> Array:
        return self.model.log_density(self.params, time_at(u)) + u

    def bounds(self) -> tuple[Any, Any]:
        far = by_precision(next(iter(self.params.values())), 700.0, 85.0)
        return -far, far


def _powers(centre: Array, offset: Array) -> list[tuple[Array, Any]]:
    """The lifetime in units of its peak, and its squared distance from the peak, which cancels little."""
    rise = jnp.maximum(offset, 0)
    return [(offset, 1.0), (2 * rise, jnp.expm1(-jnp.abs(offset)) ** 2)]


def _moments(model: Parametric, params: Parameters) -> dict[str, Array]:
    """The mean and variance of a lifetime. One that still gathers mass at the largest time is infinite."""
    kernel = _LogLifetime(model, params)
    median = model._log_time(params, jnp.full_like(next(iter(params.values())), -0.7))
    density = Density.locate(kernel, median)
    logs = density.integrate(Partial(_powers)).log_values
    shift, spread = jnp.expm1(logs[1] - logs[0]), jnp.exp(logs[2] - logs[0])
    unit, reach = jnp.exp(density.centre), density.upper - density.centre
    last = kernel.log_ratio(density.centre, reach)
    mean, variance = unit * (1 + shift), unit**2 * (spread - shift**2)
    negligible = by_precision(unit, -20.0, -7.0)
    return {
        name: jnp.where(
            last + power * reach >= 0, jnp.inf, jnp.where(last + power * reach > negligible, jnp.nan, value)
        )
        for power, (name, value) in enumerate({"mean_life": mean, "life_variance": variance}.items(), 1)
    }


@elementwise
def _log_likelihood(model: Parametric, params: Parameters, records: Records) -> Array:
    return model._total(params, records)


@elementwise
def _evaluate(model: Parametric, target: Target, params: Parameters) -> Array:
    return jnp.where(model._check_parameters(params) & target._check(), model._value(target, params), jnp.nan)


@elementwise
def _mle(model: Parametric, records: Records) -> Parameters:
    def height(point: Array) -> Array:
        return model._total(model._constrain(point)[0], records)

    def solve(_: Any, start: Array) -> Array:
        peak = find_peak(height, start)
        return jnp.where(peak.found, peak.point, jnp.nan)

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacobian(linear)(jnp.zeros_like(right)), right)

    start = model._first_guess(jax.lax.stop_gradient(records))
    return model._constrain(jax.lax.custom_root(jax.grad(height), start, solve, solve_linear))[0]
