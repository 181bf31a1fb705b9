"""The posterior mean and 95% interval of the rate by `jc.estimate`, for 100,000 Rayleigh tests of 5 to 30 failures.

Where datasets share a prior, most results are interpolated in the log of the exposure. With a prior for each dataset,
each gets its own integral. The rows for raw records include `summarize`, for tests of 20 units.
"""

import importlib.metadata
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats as laws

import jaxcensor as jc
from benchmarks import peers
from benchmarks.harness import Row, difference, duration, in_own_process, peak_memory, speedup, timed
from jaxcensor._numerics import adaptive_mesh, panel
from jaxcensor._numerics.devices import cores

MODEL, SIZE, PEER_SIZE = jc.Rayleigh(), 100_000, 500
PRIOR = jc.priors.BetaPrime(8.0, 4.2)


def rows() -> Iterator[Row]:
    yield from _beta_prime()
    yield _gamma()
    yield from _growth()
    yield from _from_records()


def datasets(size: int) -> jc.Stats:
    """Type II tests at a rate of 2.5."""
    random = np.random.default_rng(0)
    failures = random.integers(5, 31, size).astype(float)
    return jc.Stats(failures, random.standard_gamma(failures) / 2.5)


def answers(model: Any, prior: Any, data: jc.Stats, target: str = "rate") -> np.ndarray:
    """A row of the mean and the interval for each dataset."""
    found = jc.estimate(model, prior, data, target)
    return np.column_stack([found.mean, found.lower, found.upper])


def _beta_prime() -> Iterator[Row]:
    data, random = datasets(SIZE), np.random.default_rng(1)
    own = jc.priors.BetaPrime(random.uniform(2, 10, SIZE), random.uniform(2, 6, SIZE))
    for work, prior in (("one beta-prime prior", PRIOR), ("a beta-prime prior for each dataset", own)):
        ours = timed(lambda prior=prior: answers(MODEL, prior, data), 5)
        cases = np.column_stack(np.broadcast_arrays(prior.p, prior.q, data.failures, data.exposure))[
            :PEER_SIZE
        ].tolist()
        theirs = timed(lambda cases=cases: [peers.beta_prime_rate(*case) for case in cases], 1)
        agreement = f"{difference(ours.result[:PEER_SIZE], theirs.result):.0e}"
        yield speedup(work, ours, SIZE, "quad and brentq", theirs, PEER_SIZE, 500, agreement)
    yield _bare_functions(ours.warm / SIZE)


def _bare_functions(seconds: float) -> Row:
    """At each point the log-density takes two expm1 and a log1p, and its weights two expm1 and an exp for each of 3."""
    nodes, ladder = 2 * len(panel.FRACTIONS), 2 * len(adaptive_mesh.LADDER)
    calls = 4 * (nodes + ladder) + 3 * nodes
    points = jnp.linspace(0.1, 2, 2**14)
    pair = jax.jit(lambda x: jax.lax.fori_loop(0, 500, lambda _, x: jnp.log(jnp.exp(x) + 1e-3), x))
    bare = timed(lambda: pair(points)).warm / (1000 * points.size) * calls
    core = seconds * (cores() if jax.default_backend() == "cpu" else 1)
    work = f"the same, on one core: {nodes + ladder} integrand points a dataset after the search for its peak"
    return Row(
        work,
        duration(core),
        f"their {calls} bare exp and log calls: {duration(bare)}",
        f"{core / bare:.1f} times as long",
    )


def _gamma() -> Row:
    data, shapes = datasets(SIZE), np.random.default_rng(1).uniform(0.5, 10, SIZE)

    def vectorised() -> np.ndarray:
        law = laws.gamma(shapes + data.failures, scale=1 / (2 + data.exposure))
        return np.column_stack([law.mean(), *law.interval(0.95)])

    ours, theirs = timed(lambda: answers(MODEL, jc.priors.Gamma(shapes, 2.0), data), 5), timed(vectorised)
    work, agreement = "a gamma prior for each dataset", f"{difference(ours.result, theirs.result):.0e}"
    return speedup(work, ours, SIZE, "scipy.stats, vectorised", theirs, SIZE, 2, agreement)


def seconds_and_memory() -> tuple[float, float, float]:
    """The seconds for two large batches, and the peak memory."""
    seconds = lambda data, repeats: timed(lambda: jc.estimate(MODEL, PRIOR, data).mean[0], repeats).warm
    return seconds(datasets(10**6), 3), seconds(datasets(10**7), 3), peak_memory()


def _growth() -> Iterator[Row]:
    small, large, peak = in_own_process(seconds_and_memory)
    work, ratio = "1e7 datasets under one beta-prime prior", large / small
    yield Row(work, duration(large), f"1e6: {duration(small)}", f"{ratio:.1f} times as long", "at most 11", ratio <= 11)
    yield Row(f"{work}: peak memory", f"{peak:.2f} GB", "", "", "2 GB", peak < 2)


def _from_records() -> Iterator[Row]:
    import surpyval
    from lifelines import ExponentialFitter

    lives, model = np.random.default_rng(0).exponential(1 / 2.5, (SIZE, 20)), jc.Exponential()
    time, event = np.minimum(lives, 0.6), lives < 0.6
    ours = timed(lambda: answers(model, jc.priors.Jeffreys(), model.summarize(time, event)))

    def beside(package: str, name: str, fit: Callable[[int], float], count: int) -> Row:
        with warnings.catch_warnings(action="ignore"):
            theirs = timed(lambda: [fit(row) for row in range(count)], 1)
        peer, agreement = (
            f"{package} {importlib.metadata.version(package)} {name}",
            difference(ours.result[:count, 0], theirs.result),
        )
        return speedup(
            "raw records, Jeffreys' prior", ours, SIZE, peer, theirs, count, None, f"means within {agreement:.0e}"
        )

    yield beside("lifelines", "ExponentialFitter", lambda i: 1 / ExponentialFitter().fit(time[i], event[i]).lambda_, 50)

    def bayes(row: int) -> float:
        fit = surpyval.Exponential.fit_bayes(time[row], (~event[row]).astype(int))
        fit.param_cri()
        return float(fit.posterior.mean(fit.parameter_names[0]))

    yield beside("surpyval", "fit_bayes", bayes, 50)
