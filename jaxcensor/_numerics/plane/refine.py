"""An adaptive mesh: a few panels cover the whole line, and the worst are split until their errors are small enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._numerics import loops
from jaxcensor._numerics.elementary import by_precision
from jaxcensor._numerics.plane.mesh import Mesh

# For float64 and for float32. In float32 further rounds would only chase rounding errors.
_MOST_ROUNDS = 32, 7
# In widths of the peak: the inner edges of the first panels on each side.
_FIRST_EDGES = np.array([3.0, 8.0, 40.0])
# A panel with less than this share of the error that all may have is left alone.
_WORTH_SPLITTING = 0.03


class Verdict(NamedTuple):
    """The errors of a mesh, as the ``judge`` of ``refine`` returns them.

    Attributes:
        excess: For each integrand and panel, its error over the error allowed to all panels together.
        values: The integrands at the nodes, which show where to split.
        hints: What to pass to ``evaluate`` for the next panels.
        result: What ``refine`` returns if this mesh is the last.
    """

    excess: Array
    values: Array
    hints: Any
    result: Any


class _State(NamedTuple):
    mesh: Mesh
    payload: Any
    hints: Any
    result: Any
    pending: Mesh
    is_split: Array
    rounds: Array


def first_mesh(peaks: Array, width: Array, survey: Array | float, size: int) -> Mesh:
    """Panels about the first peak, with an edge on each other peak. The guard reaches ``survey`` beyond them all."""
    sides = np.arcsinh(np.append(_FIRST_EDGES, by_precision(width, 1e13, 1e7)) / 2).astype(width.dtype)
    mesh = Mesh(peaks[0], 2 * width, sides, sides, None, size)
    others = jnp.clip(mesh.position_of(peaks[1:]), -sides[-1], sides[-1])
    usual = np.concatenate([-sides[::-1], np.zeros(1, sides.dtype), sides])
    edges = jnp.sort(jnp.concatenate([usual, others])) if len(others) else jnp.asarray(usual)
    guard = mesh.position_of(jnp.stack([peaks.min() - survey, peaks.max() + survey]))
    return mesh.replace(starts=edges[:-1], ends=edges[1:], guard=guard)


def refine(
    first: Mesh,
    evaluate: Callable[[Mesh, Any], Any],
    judge: Callable[[Mesh, Any, Any], Verdict],
    hints: Any,
    capacity: int,
) -> tuple[Mesh, Any, Any]:
    """Split panels until they pass. Gives the mesh, its payload and the judge's result, with no derivatives.

    Args:
        evaluate: A function from some panels and the hints to a payload, whose first axis runs over the panels.
        judge: A function from a mesh, its payload and the hints to a ``Verdict``.
        capacity: The greatest number of panels.
    """
    evaluate, judge = jax.jit(evaluate), jax.jit(judge)
    batch, far = len(first.starts), first.ends[-1]

    def step(state: _State) -> _State:
        old, new = state.mesh, state.pending
        kept = jnp.concatenate([old.used & ~state.is_split, new.used])
        order = jnp.argsort(jnp.where(kept, jnp.concatenate([old.starts, new.starts]), jnp.inf))[:capacity]
        merged = lambda before, added: jnp.concatenate([before, added])[order]
        edges = (
            jnp.where(kept[order], merged(*pair), far) for pair in ((old.starts, new.starts), (old.ends, new.ends))
        )
        mesh = old.replace(starts=next(edges), ends=next(edges))
        payload = jax.tree.map(merged, state.payload, evaluate(new, state.hints))
        verdict = judge(mesh, payload, state.hints)
        return _State(mesh, payload, verdict.hints, verdict.result, *_split(mesh, verdict, batch), state.rounds + 1)

    empty = first.replace(starts=jnp.full(capacity, far), ends=jnp.full(capacity, far))
    payload = jax.tree.map(
        lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), jax.eval_shape(evaluate, first, hints)
    )
    result = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(judge, empty, payload, hints).result)
    state = _State(empty, payload, hints, result, first, empty.used, jnp.int32(0))
    most = by_precision(far, *_MOST_ROUNDS)
    state = loops.while_loop(lambda state: state.pending.used.any() & (state.rounds < most), step, state)
    return state.mesh, state.payload, state.result


def _split(mesh: Mesh, verdict: Verdict, batch: int) -> tuple[Mesh, Array]:
    """The next ``batch`` panels, of which some may be spare, and which old ones they replace."""
    excess = jnp.where(mesh.used & (verdict.excess > 0), verdict.excess, 0)
    excess = jnp.where(excess.sum(-1, keepdims=True) > 1, excess, 0)
    worst = jnp.argsort(-excess.max(0))[: batch // 2]
    starts, ends, positions = mesh.starts[worst], mesh.ends[worst], mesh.positions()[worst]
    is_wide = ends - starts > 1e3 * jnp.finfo(ends.dtype).eps
    chosen = (excess.max(0)[worst] > _WORTH_SPLITTING) & is_wide & (np.arange(len(worst)) < (~mesh.used).sum())

    # Halving gains one bit on a jump, and a cut at the node beside it gains two or more.
    changes = jnp.abs(jnp.diff(verdict.values[excess.argmax(0)[worst], worst]))
    steepest = changes.argmax(-1)
    beside = jnp.take_along_axis(positions, (steepest + (steepest < mesh.size // 2))[:, None], -1)[:, 0]
    cuts = jnp.where(changes.max(-1) > 0.98 * changes.sum(-1), beside, (starts + ends) / 2)

    halves = lambda *two: jnp.pad(jnp.where(chosen, jnp.stack(two), 0).ravel(), (0, batch % 2))
    is_split = ((worst[:, None] == np.arange(len(mesh.starts))) & chosen[:, None]).any(0)
    return mesh.replace(starts=halves(starts, cuts), ends=halves(cuts, ends)), is_split


def hidden_peaks(logs: Array) -> Array:
    """The excess of each panel with a node that stands high above its neighbours: a peak may lie between them."""
    left, here, right = logs[:, :-2], logs[:, 1:-1], logs[:, 2:]
    lowest, top = jnp.minimum(left, right), jnp.where(logs < jnp.inf, logs, -jnp.inf).max()
    stands_out = (here > left) & (here > right) & (here > lowest + 4) & (lowest > top - 1e5) & (here < jnp.inf)
    return 2 * stands_out.any(-1).astype(logs.dtype)
