"""The quasi-random targets of a series of Weibull laws, against independent exact draws. It takes about ten minutes."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor import targets
from tests.series_draws import SystemDraws

LEVELS = np.array([0.001, 0.025, 0.1, 0.5, 0.9, 0.975, 0.999])
DRAWS = 2_000_000


def datasets() -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The times, the causes, and an age to ask about."""
    shocks, generator = jc.examples.load("shock_absorbers"), np.random.default_rng(1)
    yield np.asarray(shocks.time), np.asarray(shocks.cause), 2e4
    yield np.arange(1.0, 39), np.r_[0, -1, -1, -1, 1, [-1] * 10, 0, [-1] * 22], 10.0
    for units, shapes, scales, stop in (
        (38, [0.7, 4], [3, 1], 1.1),
        (500, [1.5, 3], [1, 1], 1.0),
        (60, [0.8, 1.5, 2, 4], [3, 1.5, 1.2, 1], 1.0),
    ):
        lives = np.array(scales)[:, None] * generator.weibull(np.array(shapes)[:, None], (len(shapes), units))
        yield np.minimum(lives.min(0), stop), np.where(lives.min(0) < stop, lives.argmin(0), -1), 0.5


def pairs(time: np.ndarray, cause: np.ndarray, age: float) -> Iterator[tuple[str, jc.Marginal, Any]]:
    """Each target's marginal and its draws. Those that take an integral are fewer."""
    model = jc.Series([jc.parametric.weibull] * (cause.max() + 1))
    post = jc.posterior(model, None, model.summarize(time, cause=cause))
    many, fewer = SystemDraws(time, cause, DRAWS), SystemDraws(time, cause, DRAWS // 4, seed=1)
    yield "b10", post.marginal("b10"), many.life_quantile(0.1)
    yield "reliability", post.marginal(targets.Reliability(age)), many.reliability(age)
    yield "hazard", post.marginal(targets.Hazard(age)), many.hazard(age)
    yield "predictive", post.predictive(), many.lifetime()
    yield "incidence", post.marginal(targets.Cause(0, targets.Incidence(age))), fewer.incidence(age)
    yield "cause_probability", post.marginal(targets.Cause(0, "cause_probability")), fewer.incidence(np.inf)
    yield "mean_life", post.marginal("mean_life"), fewer.mean_life()


def main() -> None:
    """Print the relative differences in the mean and the deviation, and the largest in a level."""
    jax.config.update("jax_enable_x64", True)
    for time, cause, age in datasets():
        print("failures:", *np.bincount(cause + 1)[1:])
        for name, marginal, draws in pairs(time, cause, age):
            found = marginal.summary(LEVELS)
            mean, std = found.mean / draws.mean() - 1, found.std / draws.std() - 1
            level = np.abs((draws[:, None] <= np.asarray(found.quantiles)).mean(0) - LEVELS).max()
            print(f"  {name:18} {mean:9.1e} {std:9.1e} {level:9.1e}  {jc.Status(int(found.status)).name}", flush=True)


if __name__ == "__main__":
    main()
