"""A dictionary of priors on one parameter and on a target that stands for the other, such as the shape and B10."""

import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.data import Data
from jaxcensor._core.targets import LifeQuantile, Named, Parameters, Target, b_life
from jaxcensor._models.independent import Independent
from jaxcensor._models.model import Model
from jaxcensor._models.parameters import POSITIVE, Domain, constrain, domains_of, vector_size
from jaxcensor._models.parametric.scale_family import ScaleFamily
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.pytree import static
from jaxcensor._numerics.roots import solve


def restated_domains(model: Model, names: Collection[str]) -> dict[str, Domain] | None:
    """The domains of the parameter and then of the target, if these two names can stand for the parameters."""
    if vector_size(model) != 2 or len(names) != 2 or isinstance(model, RateModel):
        return None
    own = domains_of(model)
    keepable = {"shape", "sigma"} & set(model.named_targets) if isinstance(model, ScaleFamily) else set(own)
    kept, stated = sorted(names, key=lambda name: name not in keepable)
    if kept not in keepable or stated in keepable or not (stated in model.named_targets or b_life(stated)):
        return None
    if isinstance(model, ScaleFamily) and stated in ("mean_life", "life_variance") and model.least_shape_with_mean:
        return {kept: Domain(model.least_shape_with_mean * (1 + (stated != "mean_life")), math.inf), stated: POSITIVE}
    return {kept: own.get(kept, POSITIVE), stated: own.get(stated, POSITIVE)}


class Restated(Independent):
    """Priors on the parameter ``kept`` and the target ``stated``, which must be monotone in the other parameter."""

    model: Any
    kept: str = static()
    stated: str = static()

    @property
    def target(self) -> Target:
        """The target that is stated."""
        return Named(self.stated) if self.stated in self.model.named_targets else b_life(self.stated)  # type: ignore[return-value]

    def domains(self, model: Model) -> dict[str, Domain]:
        return restated_domains(model, (self.kept, self.stated)) or {}

    def params_of(self, values: Parameters) -> Parameters:
        model, kept, stated = self.model, values[self.kept], values[self.stated]
        if isinstance(model, ScaleFamily):
            shape = 1 / kept if self.kept == "sigma" else kept
            intercept, slope = model.line_of(self.target, shape) or (0, 1)
            return model.params_at(
                jnp.log(shape), ((stated if self.stated == "mu" else jnp.log(stated)) - intercept) / slope
            )
        # Which way the target goes is read over a wide span, as it may be infinite at one end.
        miss = Partial(Restated._miss, self, kept, stated)
        low, high = (jax.lax.stop_gradient(miss(1, jnp.full_like(kept, end))) for end in (-5, 5))
        rising = Partial(Restated._miss, self, kept, stated, jnp.where(high > low, 1, -1).astype(kept.dtype))
        return self._params(kept, solve(rising, jnp.zeros_like(kept)))

    def _other(self) -> str:
        """The parameter that the target stands for, in a model that is no scale family."""
        return next(name for name in self.model.parameters if name != self.kept)

    def _params(self, kept: Array, z: Array) -> Parameters:
        return {self.kept: kept, self._other(): domains_of(self.model)[self._other()].constrain(z)[0]}

    def _miss(self, kept: Array, stated: Array, direction: Array | int, z: Array) -> Array:
        params, target = self._params(kept, z), self.target
        if isinstance(target, LifeQuantile):
            # The reliability at a B-life needs no search of its own, as the life would.
            return direction * jnp.log(self.model.log_survival(params, stated) / math.log1p(-target.p))
        return direction * (jnp.log(target.value_at(self.model, params)) - jnp.log(stated))

    def _values(self, params: Parameters) -> Parameters:
        kept = Named(self.kept).value_at(self.model, params)
        return {self.kept: kept, self.stated: self.target.value_at(self.model, params)}

    def guess(self, model: Model, data: Data) -> list[Array]:
        values = self._values(constrain(model, model.first_guess(data, self))[0])
        points = [domain.unconstrain(values[name]) for name, domain in self.domains(model).items()]
        return [jnp.where(jnp.isfinite(point), point, 0) for point in points]

    def log_joint(self, params: Parameters) -> Array:
        slopes = jax.jacfwd(self._values)(params)
        (a, b), (c, d) = ([slopes[row][column] for column in self.model.parameters] for row in (self.kept, self.stated))
        return super().log_joint(self._values(params)) + jnp.log(jnp.abs(a * d - b * c))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        values = jax.tree.map(jnp.ravel, super().draw(key, shape))
        return jax.tree.map(lambda x: x.reshape(shape), jax.vmap(self.params_of)(values))
