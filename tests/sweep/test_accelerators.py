"""The kernels as an accelerator runs them: all blocks of a chunk together."""

import functools

import jax
import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import designs, priors
from jaxcensor._analyses.sweep import accumulators, estimates, scenarios
from jaxcensor._numerics.batching import as_floats, vectorize
from tests.assertions import assert_allclose
from tests.lowering import assert_lowers

pytestmark = pytest.mark.slow


def values():
    truths = [{"rate": 2.5}, priors.Gamma(40.0, 16.0)]
    study = {"truth": truths, "designs": designs.TypeII(18, 12), "priors": priors.Gamma(2.0, 1.0), "replicates": 20_000}
    return jc.sweep(jax.random.key(0), jc.Exponential(), **study).to_pandas().value


def test_the_kernels_give_the_same_table_and_lower(monkeypatch):
    calls = {}

    def spy(name, kernel, *arguments, **options):
        calls[name] = kernel, arguments
        return kernel(*arguments, **options)

    with jax.enable_x64(False):
        in_turn = values()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        for module, name in (
            (scenarios, "draw"),
            (scenarios, "locate"),
            (accumulators, "pool"),
            (accumulators, "interpolate"),
            (estimates, "run"),
        ):
            monkeypatch.setattr(module, name, functools.partial(spy, name, getattr(module, name)))
        assert_allclose(values(), in_turn, rtol=1e-4, atol=1e-6)
        function, *arguments = calls.pop("run")[1]
        assert_lowers(functools.partial(vectorize, function), *as_floats(arguments))
        assert len(calls) == 4
        for kernel, (layout, *arguments) in calls.values():
            assert_lowers(functools.partial(kernel, layout), *arguments)


@pytest.mark.parametrize("simulate", [jc.simulate, jc.simulate_records])
def test_draws_lower(simulate):
    design = designs.Hybrid(20, 5, 0.3)
    with jax.enable_x64(False):
        draw = lambda key, rate: simulate(key, jc.CompetingRisks(2), {"rate": rate}, design, (10,))
        assert_lowers(draw, jax.random.key(0), np.ones(2, np.float32))
