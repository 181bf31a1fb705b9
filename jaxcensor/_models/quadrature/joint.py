"""The joint posterior by quadrature, and the rules that are tried on it in turn until one is accurate enough.

A rule goes by its name:

- ``"quick"`` and ``"fine"`` have fixed nodes. ``"adaptive"`` refines its nodes for each question.
- ``"transposed"`` is adaptive with the two variables swapped, for a target that is monotone only in the outer one.
- ``"lattice"`` evaluates the target at quasi-random points, and is the last resort for any other target.
- ``"marginal"``, ``"dense"`` and ``"lenient"`` serve simulations: see ``rules_for_many``.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcensor._core.checks import Valid
from jaxcensor._core.data import Data
from jaxcensor._core.lattice_distribution import LatticeDistribution, lattice
from jaxcensor._core.links import Exponent
from jaxcensor._core.quadrature_distribution import OnePeakDistribution, QuadratureDistribution
from jaxcensor._core.status import Status, flag, worst
from jaxcensor._core.targets import Lifetime, Named, Parameters, Target, is_own_target
from jaxcensor._models.joint import JointPosterior
from jaxcensor._models.model import Model, is_an_integral
from jaxcensor._models.parameters import domains_of
from jaxcensor._models.parametric.laws import WeibullLaw
from jaxcensor._models.parametric.scale_family import ScaleFamily
from jaxcensor._models.prior import Prior
from jaxcensor._models.quadrature.general_plane import GeneralPlane
from jaxcensor._models.quadrature.mode import joint_mode
from jaxcensor._models.quadrature.parameter_plane import ParameterPlane, Transposed, is_life_moment
from jaxcensor._models.quadrature.prediction import FutureFailure, Predictive
from jaxcensor._models.quadrature.proportional_plane import ProportionalPlane
from jaxcensor._models.quadrature.scale_plane import ScalePlane
from jaxcensor._models.quadrature.weibull_plane import ConjugateWeibullPlane, WeibullPlane
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.batching import float_type
from jaxcensor._numerics.devices import is_staging
from jaxcensor._numerics.incomplete import logit
from jaxcensor._numerics.plane.marginal_line import MarginalLine
from jaxcensor._numerics.plane.quadrature import Outer, Quadrature
from jaxcensor._numerics.plane.question import Question
from jaxcensor._numerics.plane.table import ADAPTIVE, FINE, QUICK, Quantity, Rule, Table, lay
from jaxcensor._numerics.pytree import static, subtree
from jaxcensor._numerics.variates import open_uniform

FIXED_RULES = {"quick": QUICK, "marginal": Rule(64, 48, 25.0), "fine": FINE, "dense": FINE._replace(outer=448)}
_SEPARABLE = Rule(80, 56, 26.0)
# The table under a prediction is not refined for it, and so has nodes to spare.
_FOR_PREDICTION, _QUICK_WAIT = Rule(32, 64, panels=(14, 10)), Rule(96, 0, 24.0)


def plane_of(model: Model, prior: Prior, data: Data, *, separable: bool = True) -> ParameterPlane:
    """The plane that is quickest to evaluate for this model and prior."""
    if not isinstance(model, ScaleFamily):
        return GeneralPlane.of(model, prior, data)
    if not isinstance(model, WeibullLaw):
        return ScalePlane.of(model, prior, data)
    is_conjugate = separable and data.between is None and ConjugateWeibullPlane.suits(prior)
    return (ConjugateWeibullPlane if is_conjugate else WeibullPlane).of(model, prior, data)


def suits_quadrature(model: Model) -> bool:
    """Whether the model has one or two parameters, each of them a scalar."""
    return len(model.parameters) <= 2 and all(domain.size is None for domain in domains_of(model).values())


def rules_for(model: Model, target: Target | None) -> tuple[str, ...]:
    """The names of the rules to try in turn, for a target or, given None, for the evidence alone."""
    rules = "quick", "fine", "adaptive"
    is_parameter = isinstance(target, Named) and target.name in model.parameters
    if target is None or is_parameter or isinstance(target, Lifetime):
        return rules
    if isinstance(model, ScaleFamily) and not is_own_target(target):
        return rules
    if is_an_integral(model, target) and not isinstance(model, RateModel):
        # With an integral at every node, refining would take many minutes.
        return rules[:2]
    return *rules, *("transposed",) * (len(model.parameters) > 1), "lattice"


def rules_for_many(rules: tuple[str, ...]) -> tuple[str, ...]:
    """The rules that replace these in a simulation, which puts many questions to each of thousands of datasets.

    ``"marginal"`` is the quick rule with a wider range, and Newton steps for a shortest interval; on a separable plane
    it also tabulates the target's own density. ``"dense"`` handles a target far from the data in a fraction of the
    adaptive rule's time. A traced call leaves it out, because it would be compiled even if not needed. ``"lenient"`` is
    the adaptive rule. In these last two, an interval's end at a probability of almost 0 is found only roughly.
    """
    last = ("lenient",) if is_staging() else ("dense", "lenient")
    return tuple(new for rule in rules for new in {"quick": ("marginal",), "adaptive": last}.get(rule, (rule,)))


class QuadraturePosterior(JointPosterior):
    """One joint posterior under one quadrature rule. Nothing is computed until a method is called.

    Attributes:
        rule: The name of the rule.
        table: The log-density at the rule's nodes, if that has been computed already.
    """

    model: Model
    prior: Prior
    data: Data = subtree()
    rule: str = static()
    table: Table | None = None

    def plane(self) -> ParameterPlane:
        """The plane that the rule works on."""
        if self.rule == "marginal" and ProportionalPlane.suits(self.model, self.prior, self.data):
            return ProportionalPlane.of(self.model, self.prior, self.data)
        plane = plane_of(self.model, self.prior, self.data, separable=self.rule != "transposed")
        return Transposed.of(plane) if self.rule == "transposed" else plane

    def lay(self) -> Table:
        """The table of a fixed rule."""
        return lay(plane := self.plane(), self._nodes(plane))

    def quadrature(self, adaptive: Rule = ADAPTIVE) -> Quadrature:
        """The plane with its rule."""
        return Quadrature.of(plane := self.plane(), self._nodes(plane, adaptive), self.table)

    def _nodes(self, plane: ParameterPlane, adaptive: Rule = ADAPTIVE) -> Rule:
        return _SEPARABLE if self.rule == "marginal" and plane.is_separable else FIXED_RULES.get(self.rule, adaptive)

    def is_proper(self) -> Array:
        return jnp.asarray(plane_of(self.model, self.prior, self.data).may_be_proper())

    def events(self) -> Array:
        """0, as no count of failures is needed: the quadrature's own error shows where float32 falls short."""
        return jnp.zeros(())

    def log_evidence(self) -> Array:
        return self.evidence_and_status(True)[0]

    def evidence_and_status(self, is_prior_proper: Valid) -> tuple[Array, Array]:
        answer, is_improper = self.quadrature().ask(Question())
        status = worst(flag(is_improper, Status.IMPROPER), flag(~answer.holds[0], Status.NOT_CONVERGED))
        return jnp.where(status == 0, answer.logs[0], jnp.nan), status

    def mode(self) -> Parameters:
        return joint_mode(self.plane())

    def draw(self, key: Array, shape: tuple[int, ...]) -> Parameters:
        plane = self.plane()
        places, _, x = Quadrature.of(plane, ADAPTIVE).transport(_levels(key, math.prod(shape), float_type(plane)))
        draws = jax.vmap(plane.params)(places, x)
        return {name: draws[name].reshape(shape) for name in self.model.parameters}

    def distribution(self, model: Model, target: Target) -> Any:
        if isinstance(target, Lifetime):
            return self._prediction(target)
        quadrature = self.quadrature()
        plane: Any = quadrature.plane
        quantity, link = plane.quantity_of(target, quadrature.peak)
        sampler, is_moment = Partial(_draw_quantity, plane, quantity), is_life_moment(target)
        if self.rule == "marginal" and quadrature.table and MarginalLine.suits(plane, quantity, quadrature.peak):
            quadrature = Quadrature.of(MarginalLine.of(plane, quadrature.table, quantity), _SEPARABLE)
            quantity = Outer()
        if self.rule != "lattice":
            is_last = self.rule == rules_for(model, target)[-1]
            kind = OnePeakDistribution if self.rule == "marginal" else QuadratureDistribution
            is_lenient = link.is_bounded and self.rule in ("dense", "lenient")
            return kind(
                quadrature, quantity, link, sampler, plane.diverges(target), is_moment, is_last, is_lenient=is_lenient
            )
        values = _quantity_at(quadrature, quantity, lattice(quadrature.peak.outer.point.dtype))
        return LatticeDistribution(quadrature, quantity, link, sampler, False, is_moment, values=link.value(values))

    def _prediction(self, future: Lifetime) -> QuadratureDistribution:
        table, is_improper = (quadrature := self.quadrature(_FOR_PREDICTION)).whole_table()
        plane: Any = quadrature.plane
        failure = FutureFailure(plane, future)
        line = Quadrature.of(Predictive(failure, table), _QUICK_WAIT if self.rule == "quick" else ADAPTIVE)
        link, sampler = Exponent(future.after), Partial(_draw_waits, failure)
        return QuadratureDistribution(line, Outer(), link, sampler, plane.diverges(future), is_improper=is_improper)


def _levels(key: Array, size: int, dtype: Any) -> Array:
    return logit(open_uniform(key, (size, 2), dtype))


def _quantity_at(quadrature: Quadrature, quantity: Quantity, log_odds: Array) -> Array:
    places, v, x = quadrature.transport(log_odds)
    if quantity.is_outer:
        return quantity.at(None, v)
    return jax.vmap(lambda place, x: quantity.at(quantity.along(place), x))(places, x)


def _draw_quantity(plane: ParameterPlane, quantity: Quantity, key: Array, shape: tuple[int, ...]) -> Array:
    levels = _levels(key, math.prod(shape), float_type(plane))
    return _quantity_at(Quadrature.of(plane, ADAPTIVE), quantity, levels).reshape(shape)


def _draw_waits(failure: FutureFailure, key: Array, shape: tuple[int, ...]) -> Array:
    (first, second), size, dtype = jax.random.split(key), math.prod(shape), float_type(failure.plane)
    places, _, x = Quadrature.of(failure.plane, ADAPTIVE).transport(_levels(first, size, dtype))
    return jax.vmap(failure.log_wait_at)(places, x, failure.draw_hazards(second, size, dtype)).reshape(shape)
