"""Calls that run on this source and on a release alike. ``python calls.py NAME`` times one for each line that it reads.

Each function makes its inputs from the words that follow its name, and returns the call.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcensor as jc

SIZE = 100_000
Call = Callable[[], Any]


def datasets(size: int = SIZE) -> Any:
    random = np.random.default_rng(0)
    failures = random.integers(5, 31, size).astype(float)
    return jc.Stats(failures, random.standard_gamma(failures) / 2.5)


def uniform(low: float, high: float, size: int = SIZE) -> np.ndarray:
    return np.random.default_rng(int(low + high)).uniform(low, high, size)


PRIORS = {
    "gamma": lambda: jc.priors.Gamma(2.0, 1.0),
    "gammas": lambda: jc.priors.Gamma(uniform(0.5, 10), np.full(SIZE, 2.0)),
    "beta_prime": lambda: jc.priors.BetaPrime(8.0, 4.2),
    "beta_primes": lambda: jc.priors.BetaPrime(uniform(2, 10), uniform(2, 6)),
}


def by_estimate(prior: Any, data: Any, model: Any = None, target: Any = "rate", **options: bool) -> Any:
    found = jc.estimate(model or jc.Rayleigh(), prior, data, target, **options)
    return found.mean, found.lower, found.upper


def by_posterior(prior: Any, data: Any) -> Any:
    rate = jc.posterior(jc.Rayleigh(), prior, data).marginal("rate")
    return rate.mean(), *rate.interval()


def estimate(name: str, size: str | int = SIZE) -> Call:
    prior, data = PRIORS[name](), datasets(int(size))
    return lambda: by_estimate(prior, data)


def jitted(name: str, way: str = "estimate") -> Call:
    function = jax.jit({"estimate": by_estimate, "vmap": jax.vmap(by_posterior)}[way])
    arguments = jax.device_put((PRIORS[name](), datasets()))
    return lambda: function(*arguments)


def scipy_stats() -> Call:
    from scipy import stats

    prior, data = PRIORS["gammas"](), datasets()

    def call() -> Any:
        law = stats.gamma(prior.shape + data.failures, scale=1 / (prior.rate + data.exposure))
        return law.mean(), *law.interval(0.95)

    return call


def koziol_green(priors: str) -> Call:
    random = np.random.default_rng(0)
    data = jc.Stats(random.binomial(30, 0.7, SIZE).astype(float), random.standard_gamma(30, SIZE) * 0.7, 30)
    prior = jc.priors.GammaGamma(4.0 if priors == "one" else uniform(2, 8), 4.0, 3.0, 7.0)
    return lambda: by_estimate(prior, data, jc.KoziolGreen())


def causes(target: Any, *sizes: str) -> Call:
    random, (count, size) = np.random.default_rng(0), map(int, sizes)
    data = jc.Stats(random.poisson(4, (size, count)).astype(float), random.uniform(2, 6, size))
    prior = jc.priors.CauseGammas(np.ones(count), np.linspace(1, 3, count))
    target = jc.targets.Cause(0, "cause_probability") if target == "share" else target
    return lambda: by_estimate(prior, data, jc.CompetingRisks(count), target, interpolate=False)


def sweep(kind: str) -> Call:
    priors, type_ii = jc.priors, jc.designs.TypeII(18, 12)
    three = [priors.Jeffreys(), priors.Gamma(5.0, 2.0), priors.BetaPrime(8.0, 4.2)]
    gammas = lambda shapes, rates: jc.grid(priors.Gamma, shape=range(1, shapes + 1), rate=range(1, rates + 1))
    study = {"truth": {"rate": 2.5}, "designs": type_ii, "replicates": 10**5} | {
        "small": lambda: {"priors": three, "designs": [type_ii, jc.designs.TypeI(18, 0.6)], "replicates": 10_000},
        "gammas": lambda: {"priors": gammas(20, 10), "replicates": 10**6},
        "beta_primes": lambda: {"priors": jc.grid(priors.BetaPrime, p=[2, 4, 6, 8, 10], q=[2.2, 3.2, 4.2, 5.2])},
        "drawn": lambda: {"priors": gammas(5, 4), "truth": priors.Gamma(5, 2)},
    }[kind]()
    return lambda: jc.sweep(jax.random.key(0), jc.Exponential(), **study).to_dict()["value"]


def risk(kind: str) -> Call:
    of_prior = lambda prior: jc.bayes_risk(jc.Rayleigh(), prior, jc.designs.TypeII(18, 12))
    if kind == "batch":
        return lambda: of_prior(jc.priors.CompoundGamma(uniform(2, 8, 1000), uniform(3, 8, 1000), 1.5))
    if kind == "nested":
        prior = jc.priors.GammaGamma(uniform(4, 20, 4), 4.0, 4.0, 4.0)
        return lambda: jc.bayes_risk(jc.KoziolGreen(), prior, jc.designs.Complete(20), "rate", "joint_mode")
    gradient = jax.grad(lambda p: of_prior(jc.priors.BetaPrime(p, 4.2)))
    gradient = jax.jit(gradient) if kind == "jitted" else gradient
    return lambda: gradient(8.0)


def elicit() -> Call:
    quartiles = uniform(1, 2, 10_000) * np.array([[0.7], [1.0], [1.4]])
    beliefs = [jc.beliefs.Quantile("rate", p, x) for p, x in zip((0.25, 0.5, 0.75), quartiles, strict=True)]
    return lambda: jc.elicit(jc.Exponential(), jc.priors.Gamma, beliefs).prior


def mcmc() -> Call:
    data = datasets(256)
    return lambda: jc.mcmc(jax.random.key(0), jc.Rayleigh(), PRIORS["beta_prime"](), data).marginal("rate").mean()


def npmle() -> Call:
    data = datasets()
    return lambda: jc.empirical.npmle(jc.Exponential(), data).prior.weights.sum()


def fit() -> Call:
    cache = tempfile.TemporaryDirectory()
    command = [sys.executable, "-P", "-m", "jaxcensor", "fit", "example:capacitors", "--by=group", "--format=json"]

    def call() -> Any:
        environment = os.environ | {"JAXCENSOR_CACHE": cache.name}
        ended = subprocess.run(command, env=environment, capture_output=True, check=True)
        return np.array([row["upper"] for row in json.loads(ended.stdout)])

    return call


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    call = globals()[sys.argv[1]](*sys.argv[2:])
    for _ in sys.stdin:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds = time.perf_counter() - start
        answers = np.concatenate([np.ravel(leaf)[:200] for leaf in jax.tree.leaves(result)])
        print(json.dumps([seconds, answers.tolist()]), flush=True)
