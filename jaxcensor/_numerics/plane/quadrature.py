"""A plane together with a quadrature rule, which answers questions about it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._numerics.batching import map_in_chunks
from jaxcensor._numerics.plane.adaptive import differentiable_table, refine_for, section_law
from jaxcensor._numerics.plane.mesh import Running
from jaxcensor._numerics.plane.projection import Projection
from jaxcensor._numerics.plane.question import Answer, Question, answer_from, tolerance
from jaxcensor._numerics.plane.search import Summit
from jaxcensor._numerics.plane.table import Peak, Plane, Quantity, Rule, Table, highest, lay, peak_at
from jaxcensor._numerics.pytree import Pytree, static, subtree
from jaxcensor._numerics.tangents import already_known

_DRAWS_AT_ONCE = 128
# A peak so far from where its search began was not found: the density rose until it overflowed.
_RUNAWAY = 60


class Quadrature(Pytree):
    """A fixed rule has a ``table`` that all questions share. An adaptive rule starts each from the ``summits``."""

    plane: Plane
    peak: Peak = subtree()
    table: Table | None = subtree()
    summits: Summit | None = subtree()
    rule: Rule = static()

    @staticmethod
    def of(plane: Plane, rule: Rule, table: Table | None = None) -> "Quadrature":
        """Prepare a plane for questions. Pass the ``table`` of a fixed rule if it has already been computed."""
        if rule.panels is None:
            table = table or lay(plane, rule)
            return Quadrature(plane, jax.lax.stop_gradient(table.peak), table, None, rule)
        found = (fixed := jax.lax.stop_gradient(plane)).summits()
        return Quadrature(plane, peak_at(fixed, highest(found)), None, found, rule)

    @property
    def is_adaptive(self) -> bool:
        """Whether the rule refines its meshes, so that no finer rule could do better."""
        return self.table is None

    def ask(self, question: Question, points: int = 0) -> tuple[Answer, Array]:
        """The answer to a question that locates ``points`` points, and whether the density was found improper."""
        if self.table is not None:
            return answer_from(self.table, question), jnp.asarray(False)
        assert self.summits is not None
        answer, layout = refine_for(self.plane, self.summits, self.peak, question, self.rule, points)
        return answer, self._is_improper(answer, layout.growth)

    def _is_improper(self, answer: Answer, growth: Array) -> Array:
        # A vague proper prior may stay level for as far as the numbers reach.
        ran_away = jnp.abs(self.peak.outer.point - self.plane.starts()).min() > _RUNAWAY
        return (answer.is_open[0] | (growth > -1)) & (
            ran_away | (growth > 10) | ~jnp.asarray(self.plane.is_known_proper)
        )

    def whole_table(self) -> tuple[Table, Array]:
        """A table that is fine enough for the mass alone, and whether the density was found improper."""
        if self.table is not None:
            return self.table, jnp.asarray(False)
        assert self.summits is not None
        answer, layout = refine_for(self.plane, self.summits, self.peak, Question(), self.rule, 0)
        table = already_known(differentiable_table, (self.plane, layout), layout.table)
        return table.replace(is_sound=answer.holds[0]), self._is_improper(answer, layout.growth)

    def transport(self, log_odds: Array) -> tuple[Any, Array, Array]:
        """Map pairs of probabilities to the plane by conditional quantiles, so that uniform pairs give draws.

        Args:
            log_odds: A row for each point: the log-odds of its outer variable, and those of the inner given the outer.

        Returns:
            The ``place`` of each point's section, its outer variable and its inner one. They are NaN on failure.
        """
        answer, is_improper = self.ask(Question(Outer(), locate=Partial(outer_law)), 1)

        def one(levels: Array) -> tuple[Any, Array]:
            v = answer.located.quantile(levels[0])
            if self.plane.is_line:
                return (self.plane.section(v).place, v, jnp.zeros_like(v)), jnp.zeros_like(v)
            place, law, error = section_law(self.plane, v, self.rule)
            return (place, v, law.quantile(levels[1])), error

        points, errors = map_in_chunks(one, log_odds, _DRAWS_AT_ONCE)
        holds = answer.is_located & ~is_improper & (errors < 100 * tolerance(errors))
        return jax.tree.map(lambda x: jnp.where(holds, x, jnp.nan), points)


class Outer(Quantity):
    """The outer variable itself."""

    @property
    def is_outer(self) -> bool:
        return True

    def at(self, place: None, x: Array) -> Array:
        return x

    def crossing(self, place: None, y: Array) -> tuple[Array, Array]:
        return y, jnp.ones_like(y)


def outer_law(projection: Projection) -> tuple[Array, Running]:
    """For a ``Question`` to locate: the whole distribution of the outer variable."""
    return projection.courses.running.mesh.centre[None], projection.courses.running
