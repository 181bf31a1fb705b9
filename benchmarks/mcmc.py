"""NUTS for 1,000 Rayleigh tests under a beta-prime prior: 4 chains of 250 warm-up steps and 1,000 draws each.

Times are for each effective draw of the log of the rate, by NumPyro's estimate. The loop reuses one `MCMC` object
with `jit_model_args=True`, and its time includes whatever NumPyro still compiles for each run. The same loop with
the run under `jax.jit` compiles once, and shows what batching alone gains.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxcensor as jc
from benchmarks.estimate import MODEL, PRIOR, datasets
from benchmarks.harness import Row, Timing, speedup, timed

SIZE, LOOPED, JITTED, KEY = 1000, 4, 100, jax.random.key(0)


def _model(failures: Any, exposure: Any) -> None:
    u = numpyro.sample("u", numpyro.distributions.ImproperUniform(numpyro.distributions.constraints.real, (), ()))
    numpyro.factor(
        "posterior", (PRIOR.p + failures) * u - (PRIOR.p + PRIOR.q) * jax.nn.softplus(u) - exposure * jnp.exp(u)
    )


def _sampler(**options: Any) -> MCMC:
    settings = {"num_warmup": 250, "num_samples": 1000, "num_chains": 4, "chain_method": "vectorized"}
    return MCMC(NUTS(_model, max_tree_depth=8), progress_bar=False, **settings, **options)


def _draws(sampler: MCMC, key: jax.Array, failures: Any, exposure: Any) -> jax.Array:
    sampler.run(key, failures, exposure)
    return sampler.get_samples(group_by_chain=True)["u"]


def _effective(timing: Timing) -> int:
    return int(effective_sample_size(np.moveaxis(np.asarray(timing.result), 0, -1)).sum())


def rows() -> Iterator[Row]:
    data, keys = datasets(SIZE), jax.random.split(KEY, SIZE)
    exact = jc.estimate(MODEL, PRIOR, data)
    ours = timed(lambda: np.log(jc.mcmc(KEY, MODEL, PRIOR, data).draws["rate"]), 1)

    reused = _sampler(jit_model_args=True)
    loop = timed(
        lambda: np.array([_draws(reused, keys[i], data.failures[i], data.exposure[i]) for i in range(LOOPED)]), 1
    )
    one = jax.jit(lambda *arguments: _draws(_sampler(), *arguments))
    jitted = timed(lambda: np.array([one(keys[i], data.failures[i], data.exposure[i]) for i in range(JITTED)]), 1)
    mapped = jax.jit(jax.vmap(lambda *arguments: _draws(_sampler(), *arguments)))
    by_hand = timed(lambda: mapped(keys, data.failures, data.exposure), 1)

    def error(timing: Timing) -> float:
        means = np.exp(timing.result).mean((1, 2))
        return float(np.sqrt(np.mean(((means - exact.mean[: len(means)]) / exact.std[: len(means)]) ** 2)))

    for peer, theirs, target in (
        ("a loop over MCMC.run", loop, 100),
        ("that loop, jitted", jitted, None),
        ("NUTS vmapped by hand", by_hand, 1),
    ):
        agreement = f"means off by {error(ours):.3f} and {error(theirs):.3f} posterior deviations"
        yield speedup("1,000 datasets", ours, _effective(ours), peer, theirs, _effective(theirs), target, agreement)
