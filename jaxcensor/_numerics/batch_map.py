"""A function of one element, mapped over a batch in pure JAX: in chunks, by a quick method first, with derivatives.

A *row* is one element of the flattened batch. Each step runs only on the rows that the steps before it failed, so a
hard row never slows the others, as it would under a branch inside ``vmap``. A caller's ``vmap`` only makes the batch
larger. A derivative is a batch too, of each row's result and its Jacobian.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcensor._numerics.batching import as_floats, batch_shape, leaf_batch_shapes, on_any_mesh, vectorize
from jaxcensor._numerics.caller import can_split, mesh_of, standard_promotion
from jaxcensor._numerics.devices import DevicePolicy, count_true, is_direct, kernel
from jaxcensor._numerics.pytree import event_ranks, flatten
from jaxcensor._numerics.rows import Footprint, Rows, Step, chosen_rows, do_step, first_rows, footprint
from jaxcensor._numerics.tangents import as_operands, as_tangent, moving_leaves

# From rows, which are wanted (None for all) and the results so far, to the results with those rows done.
Compute: TypeAlias = Callable[[Rows, Any, Any], Any]
# A way to the same results that needs fewer rows computed.
Shortcut: TypeAlias = Callable[[Compute, Rows, Any, Any], Any]

# A first step with fewer array elements than this for one row is a closed form, and runs before any shortcut.
_CLOSED_FORM = 5000
# So does one with fewer than this for all rows of a direct call, which takes far less than compiling the shortcut.
_BRIEF = 10**9
# Few rows need a fallback, and each runs until the slowest of its chunk is done. So its chunks are this much smaller.
_FALLBACK_SHRINK = 8
# Intricate work costs less for each row in chunks of this many array elements.
_INTRICATE_CHUNK = 22 * 10**6
# With fewer elements than this in all, it mostly waits to compile.
_LITTLE_WORK = 3 * 10**8


@dataclasses.dataclass(frozen=True)
class Work:
    """Some ways to one result, of which each is tried on the rows that those before it failed.

    Attributes:
        shortcut: Given the arguments, a shortcut that suits their shapes, or None.
        at_once: The rows in a chunk of the last step, where the size of its arrays does not measure its work.
        is_intricate: Whether its steps have hundreds of small operations, as a quadrature's do.
        all_rows: How many rows this call and others like it bring, where that decides if optimising pays.
    """

    steps: tuple[Step, ...]
    shortcut: Callable[..., Shortcut | None] | None = None
    at_once: int | None = None
    is_intricate: bool = False
    all_rows: int = 0

    @staticmethod
    def of(
        function: Callable[..., Any], attempt: Callable[..., Any] | None, rules: tuple[str, ...] = (), **settings: Any
    ) -> "Work":
        """The work of trying ``attempt`` and then, where that fails, ``function``.

        ``attempt`` is a quicker way to the function's result, and also returns whether it succeeded. With ``rules``,
        both take a keyword ``rule``: the attempt is made with each rule but the last in turn, and the function with the
        last.
        """
        last = Step(function, tuple(settings.items()))
        if not rules:
            return Work((last,) if attempt is None else (Step(attempt, last.settings, may_fail=True), last))
        *attempts, final = ((*last.settings, ("rule", rule)) for rule in rules)
        steps = (*(Step(attempt, own, may_fail=True) for own in attempts if attempt), Step(function, final))
        return Work(steps, is_intricate=True)


@dataclasses.dataclass(frozen=True)
class Mapper:
    """Does work on rows, on their device. In a direct call, a step is compiled only if some row needs it."""

    work: Work
    policy: DevicePolicy

    def __call__(self, rows: Rows, wanted: Any, shortcut: Shortcut | None) -> Any:
        """The results of the wanted rows, or of all."""
        steps, first = self.work.steps, self.footprint(self.work.steps[0], rows)
        steps, results = steps if first.may_fail else steps[:1], self.blank(first, rows)
        is_brief = first.may_fail and is_direct(rows) and first.numbers * rows.size < _BRIEF
        if shortcut and (first.numbers < _CLOSED_FORM or is_brief):
            results, wanted = self.fill(steps[0], rows, wanted, results)
            steps = steps[1:]
        compute = functools.partial(self._in_turn, steps)
        return shortcut(compute, rows, wanted, results) if shortcut and steps else compute(rows, wanted, results)

    def _in_turn(self, steps: tuple[Step, ...], rows: Rows, wanted: Any, results: Any) -> Any:
        for step in steps:
            if wanted is not None and is_direct(wanted) and not count_true(wanted):
                break
            with self._suited(step, rows, wanted) as mapper:
                results, wanted = mapper.fill(step, rows, wanted, results)
        return results

    @contextlib.contextmanager
    def _suited(self, step: Step, rows: Rows, wanted: Any) -> Iterator["Mapper"]:
        """This mapper; or for an intricate step on a few rows, one whose code has little optimisation."""
        if self.work.is_intricate and is_direct((rows, wanted)):
            count = rows.size if wanted is None else count_true(wanted)
            if max(count, self.work.all_rows) * self.footprint(step, rows).numbers < _LITTLE_WORK:
                with (policy := dataclasses.replace(self.policy, little_work=True)).applied():
                    yield dataclasses.replace(self, policy=policy)
                return
        yield self

    def footprint(self, step: Step, rows: Rows) -> Footprint:
        """The footprint of a step on one row."""
        return footprint(step, rows)

    def blank(self, first: Footprint, rows: Rows) -> Any:
        """Zeros in the shape of the results, on the device of the rows."""
        leaf = next(iter(rows.varying.values()))
        device = leaf.sharding if isinstance(leaf, Array) and is_direct(leaf) and leaf.committed else None
        return jax.tree.map(lambda x: jnp.zeros((rows.size, *x.shape), x.dtype, device=device), first.result)

    def chunk(self, step: Step, rows: Rows, most: int) -> int:
        """The rows that a step takes together."""
        if self.work.at_once and step == self.work.steps[-1]:
            return min(self.work.at_once, most)
        chunk = self.policy.chunk(self.footprint(step, rows).largest)
        if step == self.work.steps[0] and self.work.is_intricate:
            filling = 2 ** (max(_INTRICATE_CHUNK // self.footprint(step, rows).numbers, 1).bit_length() - 1)
            return min(max(chunk, filling), most)
        if step == self.work.steps[0]:
            return min(chunk, most)
        return max(min(chunk, most) // _FALLBACK_SHRINK, 1)

    def fill(self, step: Step, rows: Rows, wanted: Any, results: Any) -> tuple[Any, Any]:
        """The results with one step done on the wanted rows, and the rows that it failed."""
        chunk = self.chunk(step, rows, rows.size)
        return _all_rows(step, chunk, rows) if wanted is None else chosen_rows(step, chunk, rows, wanted, results)


@kernel(static=2)
def _all_rows(step: Step, chunk: int, rows: Rows) -> tuple[Any, Array]:
    results, held = first_rows(step, chunk, rows, None)
    return results, jnp.zeros(rows.size, bool) if held is None else ~held


def map_batch(work: Work, arguments: tuple[Any, ...], directly: Callable[..., Any] | None = None) -> Any:
    """Some work on each element of the batch that its arguments broadcast to.

    Args:
        directly: ``directly(work, arguments)`` does a direct call, in place of the arguments' own device.
    """
    arguments = as_floats(arguments)
    if directly and is_direct(arguments):
        return directly(work, arguments)
    if _needs_plain_map(work, arguments):
        return vectorize(lambda *one: do_step(work.steps[-1], one)[0], *arguments)
    return _map(work, directly or _in_stages, as_operands(arguments))


def _needs_plain_map(work: Work, arguments: tuple[Any, ...]) -> bool:
    """Whether to use ``vectorize`` in place of the staged map.

    That is so if the batch is empty; if a scalar stands for a vector, so that a ``vmap``'s axis would be mistaken for
    the vector's; or if a user's function closes over a traced value, which a custom derivative rule cannot see.
    """
    pairs = zip(jax.tree.leaves(arguments), event_ranks(arguments), strict=True)
    if math.prod(batch_shape(arguments)) == 0 or any(leaf.ndim < rank for leaf, rank in pairs):
        return True
    return footprint(work.steps[0], _one_row(arguments)).holds_tracers


def _one_row(arguments: tuple[Any, ...]) -> Rows:
    return Rows.of(arguments, lambda leaf, own: jax.ShapeDtypeStruct((1, *leaf.shape[len(own) :]), leaf.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map(work: Work, directly: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    if is_direct(arguments):
        return directly(work, arguments)
    traced = jax.custom_batching.custom_vmap(functools.partial(_traced, work, DevicePolicy.current()))

    @traced.def_vmap
    def with_one_more_axis(size: int, mapped: list[Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        result = map_batch(work, _aligned(arguments, jax.tree.leaves(mapped)), directly)
        return jax.tree.map(jnp.asarray, result), jax.tree.map(lambda _: True, result)

    return traced(arguments)


def _aligned(arguments: tuple[Any, ...], mapped: list[bool]) -> tuple[Any, ...]:
    """The arguments, with a ``vmap``'s axis (the first of each ``mapped`` leaf) made the first axis of the batch."""
    leaves, structure = flatten(arguments)
    ranks = [len(own) - is_mapped for own, is_mapped in zip(leaf_batch_shapes(arguments), mapped, strict=True)]
    return structure.unflatten(
        jnp.expand_dims(leaf, tuple(range(1, 1 + max(ranks) - rank))) if is_mapped else leaf
        for leaf, rank, is_mapped in zip(leaves, ranks, mapped, strict=True)
    )


@standard_promotion
def _map_jvp(work: Work, directly: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    (arguments,), moving = primals, moving_leaves(tangents)
    steps = tuple(dataclasses.replace(step, moving=(*step.moving, tuple(moving))) for step in work.steps)
    result, jacobian = jax.tree.map(jnp.asarray, _map(dataclasses.replace(work, steps=steps), directly, arguments))
    leaves, batches, rank = jax.tree.leaves(result), leaf_batch_shapes(arguments), len(batch_shape(arguments))

    def change(output: int, place: int) -> Array:
        tangent, own, event = moving[place], len(batches[place]), leaves[output].ndim - rank
        terms = jacobian[output][place] * jnp.expand_dims(tangent, tuple(range(own, own + event)))
        return terms.sum(tuple(range(rank + event, terms.ndim)))

    changes: dict[int, Any] = {output: sum(change(output, place) for place in moving) for output in jacobian}
    return result, as_tangent(result, changes)


_map.defjvp(_map_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
@standard_promotion
def _traced(work: Work, policy: DevicePolicy, arguments: tuple[Any, ...]) -> Any:
    shortcut = work.shortcut and work.shortcut(*arguments)

    def of_batch(*arguments: Any) -> Any:
        # XLA would otherwise constant-fold a caller's data as it compiles, which is slow.
        rows = jax.lax.optimization_barrier(Rows.of(arguments))
        return _unflattened(_on_each_device(lambda own: Mapper(work, policy)(own, None, shortcut), rows), shape)

    shape = batch_shape(arguments)
    return on_any_mesh(of_batch, arguments)


def _on_each_device(function: Callable[[Rows], Any], rows: Rows) -> Any:
    """On a mesh, each device gets a share of the rows. XLA would repeat a loop over all chunks on every one."""
    mesh = mesh_of(rows)
    if not 1 < (count := math.prod(mesh.shape[axis] for axis in mesh.auto_axes)) <= rows.size or not can_split(mesh):
        return function(rows)
    size, split = rows.size, jax.P(mesh.auto_axes)
    padded = rows.at(np.minimum(np.arange(size + -size % count), size - 1)) if size % count else rows
    own = lambda varying, shared: function(rows.replace(varying=varying, shared=shared))
    results = jax.shard_map(own, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False)
    return jax.tree.map(lambda x: x[:size], results(padded.varying, padded.shared))


def _in_stages(work: Work, arguments: tuple[Any, ...]) -> Any:
    policy = DevicePolicy.current()
    if not mesh_of(arguments).empty:
        return _traced(work, policy, arguments)
    results = Mapper(work, policy)(_rows_of(arguments), None, work.shortcut and work.shortcut(*arguments))
    return _unflattened(results, batch_shape(arguments))


_rows_of = kernel()(Rows.of)


def _unflattened(results: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
