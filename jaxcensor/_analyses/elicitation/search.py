"""The search: damped Gauss-Newton steps find the basin, and an optax optimiser minimises the stated loss in it.

Both stages only say which point they want next and are told what is there. So they share one loop, and the integrals
with their derivatives, which are most of the program, are compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcensor._analyses.elicitation.problem import Evaluation, Problem, Residuals
from jaxcensor._numerics import loops
from jaxcensor._numerics.caller import standard_promotion
from jaxcensor._numerics.elementary import by_precision

_LONGEST_STEP = 3.0
_STEPS_FROM_A_START, _MOST_STARTS, _MOST_HALVINGS = 120, 8, 12
# How hard the search for the greatest entropy is pulled back to the stated probability.
_STIFFNESS = 4.0


def _choose(condition: Array, this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def _when(condition: Array, change: Callable[[Any], Any], state: Any) -> Any:
    """A conditional as a loop of at most one turn, which under ``vmap`` is still skipped if no element needs it."""
    return loops.while_loop(lambda s: s[0], lambda s: (jnp.zeros_like(s[0]), change(s[1])), (condition, state))[1]


def _factorise(jacobian: Array, damping: Array) -> tuple[Array, Array]:
    """``Q`` and the inverse of ``R``, for the Jacobian stacked on ``sqrt(damping) I``.

    This is modified Gram-Schmidt. It fuses across a batch, where ``jnp.linalg.qr`` makes a call for each tiny matrix.
    """
    count, size = jacobian.shape
    rows = jnp.concatenate([jacobian.T, jnp.sqrt(damping) * jnp.eye(size, dtype=damping.dtype)], 1)
    places = jnp.arange(size)
    for j in range(size):
        unit = rows[j] / jnp.sqrt((rows[j] ** 2).sum())
        rest = rows - (places > j)[:, None] * (rows * unit).sum(-1, keepdims=True) * unit
        rows = jnp.where((places == j)[:, None], unit, rest)
    return rows[:, :count].T, rows[:, count:].T / jnp.sqrt(damping)


def _times(matrix: Array, vector: Array) -> Array:
    """A product in full precision, which ``@`` is not on an accelerator."""
    return (matrix * vector).sum(-1)


def _shortened(step: Array) -> Array:
    """The factor that keeps a step within the longest allowed."""
    return _LONGEST_STEP / jnp.maximum(jnp.abs(step).max(), _LONGEST_STEP)


class _GaussNewton(NamedTuple):
    """Levenberg-Marquardt on the guiding residuals, from one start after another until the beliefs are met.

    A step uphill gets one more step to come down again, which follows a curved valley in far fewer.
    """

    trial: Array
    scores: Array
    anchor: Evaluation
    anchor_loss: Array
    best: Evaluation
    best_loss: Array
    damping: Array
    strayed: Array
    steps: Array
    starts_used: Array
    done: Array

    def observe(self, problem: Problem, starts: Array, seen: Evaluation, tolerance: Array | float) -> "_GaussNewton":
        loss = problem.guiding_residuals(seen).loss
        better = loss < self.anchor_loss
        strayed = ~better & ~self.strayed & jnp.isfinite(seen.levels).all()
        anchor, anchor_loss = _choose(better, (seen, loss), (self.anchor, self.anchor_loss))
        best, best_loss = _choose(loss < self.best_loss, (seen, loss), (self.best, self.best_loss))
        damping = jnp.maximum(self.damping * jnp.where(better, 0.3, jnp.where(strayed, 1, 10)), 1e-4)
        base = _choose(strayed, seen, anchor)
        residuals, jacobian, _ = problem.guiding_residuals(base)
        squares, eps = (residuals**2).sum(), jnp.finfo(loss.dtype).eps
        q, inverse = _factorise(jacobian, damping * squares + eps**1.5)
        reachable = _times(q.T, residuals)
        step = -_times(inverse, reachable)
        stalled = ~strayed & ~((reachable**2).sum() > 1e-3 * squares)
        ended = stalled | (self.steps >= _STEPS_FROM_A_START) | (anchor_loss < _exact(loss) ** 2)
        # With two coordinates, a small miss comes from the beliefs themselves, and another start would not mend it.
        settled = best_loss < (0.3 if len(step) <= 2 else jnp.maximum(tolerance / 10, _exact(loss)) ** 2)
        place = jnp.argmin(self.scores)
        spent = (self.starts_used >= _MOST_STARTS) | (self.scores.min() == jnp.inf)
        going_on = _GaussNewton(
            base.z + _shortened(step) * step,
            *(self.scores, anchor, anchor_loss, best, best_loss, damping, strayed, self.steps + 1, self.starts_used),
            ended & (settled | spent),
        )
        return _choose(ended, going_on.restarted(starts, place), going_on)

    def restarted(self, starts: Array, place: Array) -> "_GaussNewton":
        return self._replace(
            trial=starts[place],
            scores=jnp.where(jnp.arange(len(starts)) == place, jnp.inf, self.scores),
            anchor_loss=jnp.full_like(self.anchor_loss, jnp.inf),
            damping=jnp.full_like(self.damping, 0.3),
            steps=jnp.zeros_like(self.steps),
            starts_used=self.starts_used + 1,
        )


def _exact(like: Array) -> float:
    """The gap below which a belief is met as well as its integral is known."""
    return by_precision(like, 1e-10, 1e-5)


def _objective(problem: Problem, point: Evaluation) -> tuple[Array, Array]:
    """The value that the optimiser lowers, and its gradient."""
    if not problem.maximises_entropy:
        residuals, jacobian, loss = problem.residuals_at(problem.stated_residuals, point)
        return loss / 2, _times(jacobian.T, residuals)
    # Fletcher's augmented Lagrangian, whose multiplier comes from the gradients at the point itself.
    (normal, rising), gap = point.jacobian[:2], problem.gaps(point.levels)[0]
    frame = _factorise(problem.guiding_residuals(point).jacobian, jnp.ones_like(gap))[1]
    across, uphill = _times(frame.T, normal), _times(frame.T, rising)
    length = (across**2).sum()
    multiplier, pull = (across * uphill).sum() / length, _STIFFNESS * gap / jnp.minimum(length, 1)
    return (multiplier + pull / 2) * gap - point.levels[1], (multiplier + pull) * normal - rising


@jax.custom_jvp
def _value(problem: Problem, z: Array) -> Array:
    """The objective as a line search wants it: a function of the coordinates that can be differentiated."""
    return _objective(problem, problem.visit(z))[0]


@_value.defjvp
@standard_promotion
def _value_jvp(primals: tuple[Problem, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    value, gradient = _objective(primals[0], primals[0].visit(primals[1]))
    return value, (gradient * tangents[1]).sum()


class _Descent(NamedTuple):
    """An optax optimiser, in coordinates ``y`` in which the loss is nearly round and of order 1.

    A step that does not help is halved, and if none does the optimiser's memory is cleared.
    """

    origin: Array
    frame: Array
    unit: Array
    state: Any
    point: Evaluation
    y: Array
    value: Array
    steepness: Array
    update: Array
    halvings: Array
    is_fresh: Array
    steps: Array
    done: Array

    @staticmethod
    def at(problem: Problem, optimizer: Any, point: Evaluation) -> "_Descent":
        zero, y = jnp.zeros_like(point.z[0]), jnp.zeros_like(point.z)
        if problem.maximises_entropy:
            fit, done = Residuals(zero + 1, problem.guiding_residuals(point).jacobian, zero), zero > 0
        else:
            fit = problem.residuals_at(problem.stated_residuals, point)
            done = problem.guiding_residuals(point).loss < (10 * _exact(zero)) ** 2
        unit = (fit.residuals**2).sum() + jnp.finfo(y.dtype).tiny ** 0.5
        frame = _factorise(fit.jacobian, unit)[1] * jnp.sqrt(unit)
        far, count = zero + jnp.inf, jnp.zeros((), jnp.int32)
        return _Descent(point.z, frame, unit, optimizer.init(y), point, y, far, far, y, count, zero == 0, count, done)

    def position(self, y: Array) -> Array:
        return self.origin + _times(self.frame, y)

    def observe(self, problem: Problem, optimizer: Any, seen: Evaluation, most_steps: int) -> "_Descent":
        value, gradient = _objective(problem, seen)
        value, gradient, y = value / self.unit, _times(self.frame.T, gradient) / self.unit, self.y + self.update
        steepness = jnp.sqrt((gradient**2).sum())
        # Close to the minimum the values differ by less than their errors, and the gradient decides.
        noise = by_precision(value, 1e-7, 1e-3) * (1 + jnp.abs(value))
        better = (value < self.value - noise) | ((value < self.value + noise) & (steepness < self.steepness))
        better = (better | (value < self.value)) & jnp.isfinite(steepness)
        stuck = ~better & (self.halvings >= _MOST_HALVINGS)

        def value_at(y: Array) -> Array:
            return _value(problem, self.position(y)) / self.unit

        update, state = optimizer.update(gradient, self.state, y, value=value, grad=gradient, value_fn=value_at)
        update = update * _shortened(_times(self.frame, update))
        moved = self._replace(state=state, point=seen, y=y, value=value, steepness=steepness, update=update)
        moved = moved._replace(halvings=0 * self.halvings, is_fresh=self.value == jnp.inf)
        halved = self._replace(update=self.update / 2, halvings=self.halvings + 1)
        cleared = self._replace(state=optimizer.init(y), value=self.value + jnp.inf, update=jnp.zeros_like(y))
        uphill = better & ~((update * gradient).sum() < 0) & ~moved.is_fresh
        again = moved._replace(state=cleared.state, value=cleared.value, update=cleared.update)
        following = _choose(better, _choose(uphill, again, moved), _choose(stuck, cleared, halved))
        flat = following.steepness < by_precision(value, 1e-8, 1e-3)
        done = flat | (stuck & self.is_fresh) | (self.steps >= most_steps) | (~better & (self.value == jnp.inf))
        return following._replace(steps=self.steps + 1, done=done)


def search(
    problem: Problem, starts: Array, scores: Array, optimizer: Any, tolerance: Array | float, most_steps: int
) -> Evaluation:
    """The best point found from some starts, which are tried in the order of their scores. It is not differentiable."""
    # The search halves its own steps, so L-BFGS needs no line search, which would compile the integrals again.
    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=6, linesearch=None))
    zero, count = jnp.zeros_like(scores[0]), jnp.zeros((), jnp.int32)
    rows = len(problem.beliefs) + 3 * problem.maximises_entropy
    nowhere = Evaluation(starts[0], jnp.full(rows, jnp.nan, zero.dtype), jnp.zeros((rows, starts.shape[1]), zero.dtype))
    basin = _GaussNewton(
        starts[0], scores, nowhere, zero, nowhere, zero + jnp.inf, zero, zero > 0, count, count, zero > 0
    )

    def step(stages: tuple[_GaussNewton, _Descent]) -> tuple[_GaussNewton, _Descent]:
        basin, descent = stages
        seen = problem.visit(jnp.where(basin.done, descent.position(descent.y + descent.update), basin.trial))

        descent = _when(basin.done, lambda d: d.observe(problem, optimizer, seen, most_steps), descent)
        following = _choose(basin.done, basin, basin.observe(problem, starts, seen, tolerance))
        return following, _when(
            following.done & ~basin.done, lambda _: _Descent.at(problem, optimizer, following.best), descent
        )

    first = basin.restarted(starts, jnp.argmin(scores)), _Descent.at(problem, optimizer, nowhere)
    return loops.while_loop(lambda stages: ~(stages[0].done & stages[1].done), step, first)[1].point
