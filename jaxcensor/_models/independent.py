"""A dictionary of priors, as one prior."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.targets import Parameters
from jaxcensor._models.axis import Axis, NumPyroPart
from jaxcensor._models.model import Model
from jaxcensor._models.one_rate.prior import RatePrior
from jaxcensor._models.parameters import Domain, domains_of
from jaxcensor._models.prior import Prior


class Independent(Prior):
    """A prior for each parameter. Samplers and quadratures move only within their supports."""

    parts: dict[str, RatePrior | NumPyroPart]

    def check(self) -> Valid:
        return checks.all_of(part.check() for part in self.parts.values())

    def is_proper(self) -> Valid:
        return checks.all_of(part.is_proper() for part in self.parts.values())

    def log_joint(self, params: Parameters) -> Array:
        return jnp.stack([part.log_prob(params[name]) for name, part in self.parts.items()]).sum()

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        pairs = zip(sorted(self.parts), jax.random.split(key, len(self.parts)), strict=True)
        return {name: jax.tree.leaves(self.parts[name].draw(own, shape))[0] for name, own in pairs}

    def domains(self, model: Model) -> dict[str, Domain]:
        """The domains of the quantities that the parts are priors of, in the order of the coordinates."""
        return domains_of(model)

    def axes(self, model: Model) -> dict[str, Axis]:
        """The unconstrained coordinate of each of those quantities."""
        return {name: Axis(domain, self.parts[name]) for name, domain in self.domains(model).items()}

    def params_of(self, values: Parameters) -> Parameters:
        """The model's parameters, from the scalars that the parts are priors of."""
        return values

    def guess(self, model: Model, data: Data) -> list[Array]:
        """For each coordinate, an unconstrained value that the data suggest."""
        return list(model.first_guess(data, self))

    def at_point(self, model: Model, data: Data, x: Array) -> tuple[Parameters, Array]:
        axes = self.axes(model)
        points, logs = zip(*(axis.at(own) for axis, own in zip(axes.values(), x, strict=True)), strict=True)
        values = {name: axis.value(z) for (name, axis), z in zip(axes.items(), points, strict=True)}
        return self.params_of(values), jnp.stack(logs).sum()

    def starting_points(self, model: Model, data: Data) -> Array:
        choices = map(Axis.starts, self.axes(model).values(), self.guess(model, data))
        return jnp.stack(jnp.meshgrid(*choices), -1).reshape(-1, len(self.parts))
