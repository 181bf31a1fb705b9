"""Beliefs about any law, to be met by a dictionary of independent priors."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.elicitation import dictionary_starts
from jaxcensor._analyses.elicitation.beliefs import (
    Belief,
    Between,
    Mean,
    Mode,
    Quantile,
    Std,
    check_belief_within,
    levels_between,
    rough_quantiles,
)
from jaxcensor._analyses.elicitation.families import Families, admits, part_at
from jaxcensor._analyses.elicitation.implied import Implied
from jaxcensor._analyses.elicitation.implied_mode import implied_mode
from jaxcensor._analyses.elicitation.keys import Keys
from jaxcensor._analyses.elicitation.part_table import Outline, PanelCounts, PartTable, outline_of
from jaxcensor._analyses.elicitation.problem import Evaluation, Problem, for_each_form
from jaxcensor._core import checks
from jaxcensor._core.checks import Valid
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.targets import Hazard, Incidence, Lifetime, Reliability
from jaxcensor._models.axis import Axis
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.pytree import flatten, static

_WORKING, _CHECKING = PanelCounts(16, 8), PanelCounts(21, 10)
# How far the log-density falls within a table, in float64 and float32. Far out a target may have no value, so the
# probability of a target that is not a key takes the nearer limit.
_FAR, _NEAR = (100.0, 40.0), (36.0, 20.0)


class DictionaryProblem(Problem):
    """A problem whose family is a dictionary. The targets of its beliefs have passed ``Keys.resolve``.

    Attributes:
        reads: For each belief, the keys that its target is computed from.
    """

    reparameterization: Families
    keys: Keys
    reads: tuple[tuple[str, ...], ...] = static()

    @property
    def maximises_entropy(self) -> bool:
        return super().maximises_entropy and self.keys.key_of(self.beliefs[0].target) in self.reparameterization.free

    @property
    def has_one_variable(self) -> bool:
        return len(self.reparameterization.free) == 1

    def check(self) -> Valid:
        return self.keys.model.check() & self.reparameterization.check()

    def check_belief(self, belief: Belief) -> Valid:
        target = belief.target
        ok = True if self.keys.key_of(target) else self.keys.model.check_target(target)
        if isinstance(target, Lifetime):
            ok = ok & checks.require("n", target.n, lambda n: n == 1, "1 under this model: the lifetime of one unit")
        if isinstance(target, Reliability | Incidence | Hazard):
            ok = ok & checks.positive("t", target.t)
        return ok & check_belief_within(belief, self.keys.range_of(target))

    def blocks(self) -> list[tuple[list[int], "DictionaryProblem"]]:
        """Independent problems, each with the indices of its beliefs: one for each part, or else only this one."""
        families = self.reparameterization
        fitted = [[name for name in names if name in families.free] for names in self.reads]
        places = [[place for place, names in enumerate(fitted) if names == [name]] for name in families.free]
        if not all(places) or sum(map(len, places)) < len(fitted):
            return [(list(range(len(fitted))), self)]

        def block(own: list[int]) -> DictionaryProblem:
            beliefs, reads = zip(*((self.beliefs[place], self.reads[place]) for place in own), strict=True)
            return DictionaryProblem(families.only(set().union(*reads)), beliefs, self.keys, reads)

        return [(own, block(own)) for own in places]

    def with_starts(self) -> tuple[Problem, Array, Array]:
        fixed = jax.lax.stop_gradient(self)
        wanted = dictionary_starts.wanted_quantiles(fixed.keys, fixed.reparameterization, fixed.beliefs)
        families = dictionary_starts.measured_near(self.reparameterization, self.keys, wanted)
        starts = dictionary_starts.ranked_starts(jax.lax.stop_gradient(families), self.keys, wanted)
        return self.replace(reparameterization=families), *starts

    def admits(self, z: Array) -> Array:
        families = self.reparameterization
        return jnp.stack([admits(families.parts[name], own) for name, own in families.split(z).items()]).all()

    def levels(self, z: Array) -> Array:
        return jnp.where(self.admits(z), self._measure(z, _WORKING)[0], jnp.nan)

    def accuracy_status(self, found: Evaluation) -> Array:
        levels, lost = (x[: len(self.beliefs)] for x in self._measure(found.z, _CHECKING))
        asked, own, odds = self.asked(), found.levels[: len(self.beliefs)], self.are_probabilities()
        # A probability is judged by its smaller side, or by that of the one asked if that is greater.
        first, second = (jax.nn.sigmoid(jnp.where(own > 0, -x, x)) for x in (own, levels))
        unit = jnp.where(odds, jnp.maximum(first, jnp.minimum(asked, 1 - asked)), 1)
        change = jnp.abs(jnp.where(odds, first - second, own - levels))
        allowed = by_precision(asked, 1e-6, 1e-3) * unit
        is_cut = np.array([isinstance(belief, Mean | Std) for belief in self.beliefs]) & ~(lost <= allowed)
        is_rough = ~is_cut & ~((3 * change <= allowed) & (lost <= allowed))
        return worst(flag(is_cut.any(), Status.UNKNOWN_TAIL), flag(is_rough.any(), Status.NOT_CONVERGED))

    def achieved(self, levels: Array) -> Array:
        return jnp.where(self._are_signed(), levels[: len(self.beliefs)] * self._units(), super().achieved(levels))

    def gaps(self, levels: Array) -> Array:
        signed = levels[: len(self.beliefs)] - self.asked() / self._units()
        return jnp.where(self._are_signed(), signed, super().gaps(levels))

    def _is_signed(self, belief: Belief) -> bool:
        """Whether it states a value that may have no logarithm."""
        return self.keys.range_of(belief.target).lower < 0 and isinstance(belief, Mean | Mode)

    def _are_signed(self) -> np.ndarray:
        return np.array([self._is_signed(belief) for belief in self.beliefs])

    def _units(self) -> Array:
        """What the error of a signed value is relative to: the largest number stated about its target."""

        def unit(belief: Belief) -> Array:
            alike = [x for x in self.beliefs if flatten(x.target)[1] == flatten(belief.target)[1]]
            sizes = jnp.abs(jnp.asarray([value for other in alike for value, _, _ in rough_quantiles(other)]))
            largest = jnp.where(sizes < jnp.inf, sizes, 0).max()
            return jnp.where(largest > 0, largest, 1)

        return jnp.stack([unit(x) if self._is_signed(x) else jnp.ones_like(x.weight) for x in self.beliefs])

    def _measure(self, z: Array, rule: PanelCounts) -> tuple[Array, Array]:
        """The levels by one rule. With each, the mass of a probability or the share of a moment that is in doubt."""
        families, domains = self.reparameterization, self.keys.domains
        axes = {name: Axis(domains[name], part_at(families.parts[name], x)) for name, x in families.split(z).items()}
        outlines = {name: outline_of(axis, z.dtype) for name, axis in axes.items()}
        reads = {jax.tree.structure(belief): names for belief, names in zip(self.beliefs, self.reads, strict=True)}

        def measure(belief: Belief) -> Array:
            implied = self._implied(belief, reads[jax.tree.structure(belief)], axes, outlines, rule)
            levels, lost = self._levels_of(belief, implied)
            return jnp.stack([levels, jnp.broadcast_to(lost, levels.shape)], -1)

        levels, lost = jnp.concatenate(for_each_form(measure, self.beliefs)).T
        return levels / self._units(), lost

    def _implied(
        self,
        belief: Belief,
        names: tuple[str, ...],
        axes: Mapping[str, Axis],
        outlines: Mapping[str, Outline],
        rule: PanelCounts,
    ) -> Implied:
        is_far = isinstance(belief, Mean | Std) or self.keys.key_of(belief.target) is not None
        fall = by_precision(belief.weight, *(_FAR if is_far else _NEAR))
        tables = tuple(PartTable.of(axes[name], outlines[name], rule, fall) for name in names)
        return Implied(self.keys, belief.target, tables, names)

    def _levels_of(self, belief: Any, implied: Implied) -> tuple[Array, Array]:
        if isinstance(belief, Between):
            ends, span = jnp.stack([belief.lower, belief.upper]), self.keys.range_of(implied.target)
            at_start, at_end = ends <= span.lower, ends >= span.upper
            logs, lost = jax.vmap(implied.log_tails)(jnp.where(at_start | at_end, ends[::-1], ends))
            levels = levels_between(logs, at_start, at_end)
            if not self.maximises_entropy:
                return levels[:1], lost.sum()
            return jnp.concatenate([levels[:1], implied.tables[0].entropy()[None], levels[1:]]), lost.sum()
        if isinstance(belief, Quantile):
            (below, above), lost = implied.log_tails(belief.value)
            return (below - above)[None], lost
        value, lost = implied_mode(implied) if isinstance(belief, Mode) else implied.moment(central=type(belief) is Std)
        return (value if self._is_signed(belief) else jnp.log(value))[None], lost
