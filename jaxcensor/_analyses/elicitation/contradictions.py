"""Pairs of beliefs that no distribution can meet, whatever its family."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._analyses.elicitation.beliefs import Belief, Mean, asked_by, ends_of, is_probability, subject_of
from jaxcensor._core.targets import Lifetime, Target, without_cause
from jaxcensor._models.model import Model
from jaxcensor._models.rate_model import RateModel
from jaxcensor._numerics.batching import batch_shape, elementwise, precision
from jaxcensor._numerics.devices import is_staging, is_traced
from jaxcensor._numerics.pytree import flatten

_ROUNDING = 64


class _Interval(NamedTuple):
    """An interval of the real line, and its stated probability."""

    lower: Any
    upper: Any
    mass: Any


def refuse_contradictions(
    model: Model, beliefs: Sequence[Belief], is_signed: Callable[[Target], bool] = lambda _: False
) -> None:
    """Raise a ``ValueError`` that names the first such pair. Traced beliefs are left to the status of the fit."""
    dtype = precision(beliefs)
    on_host = lambda belief: jax.tree.map(lambda leaf: np.asarray(leaf, dtype), belief)
    concrete = [(i, on_host(belief)) for i, belief in enumerate(beliefs) if not is_traced(belief)]
    for (i, first), (j, second) in itertools.combinations(concrete, 2):
        with np.errstate(all="ignore"):
            clash = _clash(model, first, second, is_signed(first.target)) & (first.weight > 0) & (second.weight > 0)
        if np.any(clash):
            shape = np.broadcast_shapes(np.shape(clash), batch_shape((first, second)))
            index = tuple(int(k) for k in np.unravel_index(np.argmax(np.broadcast_to(clash, shape)), shape))
            where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
            names = (f"beliefs[{k}], {_text(belief, shape, index)}" for k, belief in ((i, first), (j, second)))
            raise ValueError(f"these beliefs contradict each other{where}: {'; and '.join(names)}")


def _text(belief: Belief, shape: tuple[int, ...], index: tuple[int, ...]) -> str:
    one = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape)[index].item(), belief)
    return f"{type(one).__name__}: {subject_of(one)} = {asked_by(one):g}"


def _clash(model: Model, first: Any, second: Any, is_signed: bool) -> Any:
    same = _same(first.target, second.target)
    slack = _ROUNDING * float(np.finfo(precision((first, second))).eps)
    if is_probability(first) and is_probability(second):
        if (
            np.all(same)
            or not isinstance(model, RateModel)
            or _is_lifetime(first.target)
            or _is_lifetime(second.target)
            or is_traced(model)
            or is_staging()
        ):
            return same & _overlap_clash(
                *(_signed(first, second) if is_signed else (_logs(first), _logs(second))), slack
            )
        related, one, other = jax.tree.map(np.asarray, _on_one_line(model, first, second))
        return related & _overlap_clash(
            _Interval._make((*one, first.probability)), _Interval._make((*other, second.probability)), slack
        )
    if type(first) is type(second):
        return same & (np.abs(asked_by(first) - asked_by(second)) > slack * np.abs(asked_by(first)))
    for mean, other in ((first, second), (second, first)):
        if isinstance(mean, Mean) and is_probability(other) and not is_signed:
            # Markov's inequality: the mass above a value already gives this much of the mean.
            lower, upper = ends_of(other)
            least = np.where(lower > 0, lower * other.probability, upper * (1 - other.probability))
            return same & (least >= mean.value)
    return np.False_


def _same(first: Target, second: Target) -> Any:
    if flatten(first)[1] != flatten(second)[1]:
        return np.False_
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return np.all(np.broadcast_arrays(True, *(a == b for a, b in pairs)), axis=0)


def _is_lifetime(target: Target) -> bool:
    return isinstance(without_cause(target), Lifetime)


def _logs(belief: Belief) -> _Interval:
    lower, upper = ends_of(belief)
    return _Interval(np.log(lower * 1.0), np.log(upper * 1.0), belief.probability)


def _signed(first: Belief, second: Belief) -> tuple[_Interval, _Interval]:
    """The intervals of a target that has no logarithm, in units of their largest end."""
    ends = np.stack(np.broadcast_arrays(*ends_of(first, -np.inf), *ends_of(second, -np.inf)))
    largest = np.where(np.isfinite(ends), np.abs(ends), 0).max(0)
    ends = ends / np.where(largest > 0, largest, 1)
    return _Interval(ends[0], ends[1], first.probability), _Interval(ends[2], ends[3], second.probability)


@elementwise
def _on_one_line(model: RateModel, first: Any, second: Any) -> tuple[Any, ...]:
    """Whether two targets are functions of one variable, as the rate and mean life are; and the ends in it."""

    def ends(belief: Belief) -> tuple[Array, Array]:
        transform = model.resolve_target(belief.target)[1]
        values = jnp.asarray(ends_of(belief), belief.probability.dtype)
        inside = (values > 0) & (values < transform.ceiling())
        outside = transform.direction() * jnp.where(values > 0, jnp.inf, -jnp.inf)
        points = jnp.where(inside, jax.vmap(transform.inverse)(jnp.where(inside, values, 0.5)), outside)
        return points.min(), points.max()

    one, other = (model.resolve_target(belief.target)[0] for belief in (first, second))
    related = one.name == other.name and jnp.asarray([a == b for a, b in zip(one[1:], other[1:], strict=True)]).all()
    return jnp.asarray(related), ends(first), ends(second)


def _overlap_clash(first: _Interval, second: _Interval, slack: float) -> Any:
    """Whether the masses of two intervals leave none, or less than none, for a part of the line."""

    def before(a: Any, b: Any) -> Any:
        return (a < b) & ~(np.abs(a - b) <= slack * (1 + np.minimum(np.abs(a), np.abs(b))))

    def too_heavy(inner: _Interval, outer: _Interval) -> Any:
        within = ~before(inner.lower, outer.lower) & ~before(outer.upper, inner.upper)
        smaller = before(outer.lower, inner.lower) | before(inner.upper, outer.upper)
        return within & np.where(smaller, inner.mass >= outer.mass, inner.mass > outer.mass + slack)

    total = first.mass + second.mass
    apart = ~before(np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper))
    joined = ~before(np.minimum(first.upper, second.upper), np.maximum(first.lower, second.lower))
    cover = (
        joined & (np.minimum(first.lower, second.lower) == -np.inf) & (np.maximum(first.upper, second.upper) == np.inf)
    )
    return (
        too_heavy(first, second)
        | too_heavy(second, first)
        | (apart & (total > 1 + slack))
        | (cover & (total < 1 - slack))
    )
