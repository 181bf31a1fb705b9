"""JAX's habits with devices, and the accelerator's policy, on four CPU devices. ``test_devices.py`` runs these."""

import collections
import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, priors
from jaxcensor._analyses.sweep import accumulators, scenarios
from jaxcensor._execution import stored_kernels
from jaxcensor._numerics.rows import size_in_bytes
from tests.assertions import assert_allclose
from tests.test_lowering import CALLS

MODEL, DEVICES, MESH = jc.Exponential(), jax.devices(), jax.make_mesh((4,), ("data",))
AUTOMATIC = jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Auto,))
# The first shape is too small for the quick rule.
SHAPES, EXPOSURE = np.array([0.3, 1, 2, 3, 5, 8, 13, 21]), np.linspace(1, 3, 8)


def split(values, mesh=MESH):
    return jax.device_put(values, jax.NamedSharding(mesh, jax.P("data")))


def by_estimate(shapes, exposure):
    return jc.estimate(MODEL, priors.Gamma(shapes, 1.0), jc.Stats(0.0, exposure)).upper


def by_posterior(shapes, exposure):
    return jc.posterior(MODEL, priors.Gamma(shapes, 1.0), jc.Stats(0.0, exposure)).marginal("rate").interval()[1]


def assert_right(upper, shapes=SHAPES, exposure=EXPOSURE):
    assert_allclose(upper, stats.gamma(shapes, scale=1 / (1 + exposure)).ppf(0.975), rtol=1e-9)


def sweep(count=2, replicates=100, **options):
    study = {"truth": priors.Gamma(40.0, 16.0), "designs": designs.TypeII(18, 12), "replicates": replicates}
    shapes = jc.grid(priors.Gamma, shape=np.arange(1.0, count + 1), rate=1.0)
    return jc.sweep(jax.random.key(0), MODEL, priors=shapes, **study, **options).to_pandas().value


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def seen(monkeypatch):
    """The devices on which kernels left results, the most bytes that one call held, and the fetches to the host."""
    record = collections.namedtuple("record", "devices sizes fetches")(set(), [], [])

    def watch(module, name):
        def watched(*arguments, **options):
            result = original(*arguments, **options)
            record.devices.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
            record.sizes.append(size_in_bytes(result))
            return result

        original = getattr(module, name)
        monkeypatch.setattr(module, name, watched)

    for module, name in ((stored_kernels, "call"), (scenarios, "draw"), (accumulators, "interpolate")):
        watch(module, name)
    fetch = jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: record.fetches.append(1) or fetch(tree))
    return record


@pytest.fixture
def accelerator(monkeypatch):
    return lambda: monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_a_small_batch_uses_every_device(seen):
    assert_right(by_estimate(SHAPES, EXPOSURE))
    assert seen.devices == set(DEVICES)


def test_a_default_device_a_mesh_and_a_sweeps_devices_are_kept_to(seen):
    with jax.default_device(DEVICES[2]):
        assert_right(by_estimate(SHAPES[1:], EXPOSURE[1:]), SHAPES[1:], EXPOSURE[1:])
        assert jc.posterior(MODEL, None, jc.Stats([1, 2], 3.0)).marginal("rate").mean().devices() == {DEVICES[2]}
    assert seen.devices == {DEVICES[2]}
    seen.devices.clear()
    chosen = sweep(devices=DEVICES[2:])
    assert seen.devices == set(DEVICES[2:])
    with jax.set_mesh(jax.make_mesh((2,), ("data",), devices=DEVICES[2:])), strict():
        assert_allclose(sweep(), chosen, rtol=1e-12)
        assert_right(by_estimate(SHAPES[1:], EXPOSURE[1:]), SHAPES[1:], EXPOSURE[1:])
    assert seen.devices == set(DEVICES[2:])


def test_an_accelerator_gets_memory_in_proportion_to_the_batch(seen, accelerator):
    accelerator()
    assert_right(by_estimate(SHAPES, EXPOSURE))
    assert seen.devices == set(DEVICES) and max(seen.sizes) < 1000 and len(seen.fetches) == len(DEVICES)


def test_an_accelerators_table_in_the_exposure(accelerator):
    exposure = np.random.default_rng(0).gamma(3, size=5000)
    accelerator()
    with jax.default_device(DEVICES[1]):
        assert_right(by_estimate(0.5, exposure), 0.5, exposure)


def test_an_accelerators_sweep_is_small_and_its_transfers_do_not_grow_with_the_priors(seen, accelerator):
    expected, counts = sweep(6, 3000, devices=DEVICES[2:]), []
    accelerator()
    seen.sizes.clear()
    for count in (3, 6):
        seen.fetches.clear()
        found = sweep(count, 3000, devices=DEVICES[2:])
        counts.append(len(seen.fetches))
    assert_allclose(found, expected, rtol=1e-9)
    assert counts[0] == counts[1] and max(seen.sizes) < 1e6


@pytest.mark.exhaustive_except("by_posterior")
@pytest.mark.parametrize("upper", [by_posterior, by_estimate])
def test_shard_map_with_a_gradient_in_what_the_devices_share(upper):
    each = jax.shard_map(upper, mesh=MESH, in_specs=(jax.P("data"), jax.P()), out_specs=jax.P("data"))
    with jax.set_mesh(MESH), strict():
        values, pull = jax.vjp(jax.jit(each), split(SHAPES), 2.0)
        slope = pull(jnp.ones_like(values))[1]
    assert_right(values, exposure=2.0)
    assert_allclose(slope, -np.sum(np.asarray(values)) / 3, rtol=1e-9)


HABITS = {
    "some sharded": lambda upper: jax.jit(upper)(split(SHAPES), EXPOSURE),
    "all sharded": lambda upper: jax.jit(upper)(split(SHAPES), split(EXPOSURE)),
    "vmap": lambda upper: jax.jit(jax.vmap(upper))(split(SHAPES), split(EXPOSURE)),
    "automatic axes": lambda upper: jax.jit(upper)(split(SHAPES, AUTOMATIC), EXPOSURE),
    "direct": lambda upper: upper(split(SHAPES), EXPOSURE),
    "shard_map": lambda upper: jax.shard_map(upper, mesh=MESH, out_specs=jax.P("data"))(split(SHAPES), split(EXPOSURE)),
}


@pytest.mark.exhaustive_except("by_estimate-some sharded-False", "by_posterior-direct-True", "by_posterior-vmap-False")
@pytest.mark.parametrize("in_mesh", [False, True])
@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("upper", [by_estimate, by_posterior])
def test_sharded_inputs(upper, habit, in_mesh):
    with jax.set_mesh(AUTOMATIC if habit == "automatic axes" else MESH) if in_mesh else contextlib.nullcontext():
        found = HABITS[habit](upper)
    assert_right(found)
    assert (upper, habit) == (by_estimate, "direct") or found.sharding.shard_shape((8,)) == (2,)


@pytest.mark.exhaustive
@pytest.mark.parametrize("in_mesh", [False, True])
def test_the_whole_chain_on_sharded_records(in_mesh):
    def chain(rate, time):
        post = jc.posterior(MODEL, priors.LogNormal(0.0, 1.0), MODEL.summarize(time, time < 2.5))
        life, prior = post.marginal("mean_life"), priors.Gamma(3.0, rate)
        risk, drawn = jc.bayes_risk(MODEL, prior, designs.TypeII(5, 3)), prior.sample(jax.random.key(0), (2,))["rate"]
        return life.var(), life.cdf(rate), life.status, post.log_evidence, risk, drawn

    time = EXPOSURE[:, None] * np.array([0.3, 0.7, 1.0])
    expected = jax.device_get(chain(SHAPES, time))
    with jax.set_mesh(MESH) if in_mesh else contextlib.nullcontext():
        for found in (chain(split(SHAPES), split(time)), jax.jit(chain)(SHAPES, split(time))):
            for ours, theirs in zip(found, expected, strict=True):
                assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.exhaustive_except("variates", "bayes_risk")
@pytest.mark.parametrize("name", CALLS)
def test_every_pure_function_traces_under_shard_map_and_on_explicit_axes(name):
    call = lambda x: [jnp.asarray(leaf) for leaf in jax.tree.leaves(CALLS[name](x))]
    each = jax.shard_map(lambda x: [leaf[None] for leaf in call(x[0])], out_specs=jax.P("data"))
    with jax.set_mesh(MESH), strict():
        shapes = [jax.eval_shape(function, split(np.arange(2.0, 6))) for function in (each, jax.vmap(call))]
    assert [leaf.shape for leaf in shapes[0]] == [leaf.shape for leaf in shapes[1]] != []


@pytest.mark.exhaustive
@pytest.mark.parametrize("habit", ["some sharded", "vmap", "automatic axes", "shard_map"])
def test_each_device_lays_its_own_table(habit):
    exposure = np.random.default_rng(0).gamma(3, size=20_000)
    upper = lambda exposure: by_estimate(0.5, exposure)
    mapped = {"vmap": jax.vmap(upper), "shard_map": jax.shard_map(upper, mesh=MESH, out_specs=jax.P("data"))}
    found = jax.jit(mapped.get(habit, upper))(split(exposure, AUTOMATIC if habit == "automatic axes" else MESH))
    assert_right(found, 0.5, exposure)
    assert found.sharding.shard_shape(exposure.shape) == (5000,)
