"""Friesl and Hurt, "On Bayesian estimation in an exponential distribution under random censorship"."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxcensor as jc
from jaxcensor._cli.reproduce.cell import Cell, Fault, near, printed

_MODEL = jc.KoziolGreen()
_REPLICATES, _PRINTED_REPLICATES = 50_000, 5000
_ROUNDING = {"rate": 0.005, "censoring_odds": 0.0005}


def cells() -> Iterator[Cell]:
    """The two tables of section 4, and the limits of Theorem 3.1.

    The paper names no estimator, and its tables fit the joint mode. They are simulated here too, which also gives the
    print's own noise; ``bayes_risk`` gives them exactly, in more time.
    """
    rows = printed("koziol_green")
    results = [jax.device_get(_squared_errors(jax.random.key(place), row)) for place, row in enumerate(rows)]
    for name, rounding in _ROUNDING.items():
        for row, result in zip(rows, results, strict=True):
            (mean, spread), label = result[name], "V_rate={v_rate:g}, V_odds={v_odds:g}, p={p:g}, n={n:g}".format(**row)
            noise = spread * np.sqrt(1 / _REPLICATES + 1 / _PRINTED_REPLICATES)
            yield Cell("section 4", label, f"n risk of the mode of {name}", row[name], float(mean), rounding, noise)

    a, r, s = 9, 9, 3
    m, prior = r + s, jc.priors.KoziolGreenConjugate(a, r, s)
    falling = (r - 1) * (r - 2) * (r - 3)
    limits = {
        "rate": r * (m + 1) / a**2,
        "mean_life": a**2 * (m - 3) / falling,
        "reliability(1)": r * a ** (r - 1) * (s + a * (r + 1) / (a + 2)) / (a + 2) ** (r + 1),
        "censoring_odds": s * (m - 1) * (m - 2) / falling,
        "failure_probability": r * s / (m * (m - 1)),
    }
    faults = {"failure_probability": Fault("r + s - 1 must be r + s + 1", near(r * s / (m * (m + 1))))}
    for name, value in limits.items():
        limit = jc.asymptotics.risk_limit(_MODEL, prior, jc.targets.Reliability(1.0) if "(" in name else name)
        yield Cell(
            "theorem 3.1", "a=9, r=9, s=3", f"limit of n risk of {name}", value, float(limit), fault=faults.get(name)
        )


@jax.jit
def _squared_errors(key: jax.Array, row: dict[str, Any]) -> dict[str, tuple[jax.Array, jax.Array]]:
    """The mean and the standard deviation of ``n`` times the squared error, for each parameter."""
    shape, odds_shape = row["v_rate"] ** -2, row["v_odds"] ** -2
    prior = jc.priors.GammaGamma(shape, shape, odds_shape, odds_shape * row["p"] / (1 - row["p"]))
    first, second, third, fourth = jax.random.split(key, 4)
    draw = lambda key, shape: jc.variates.gamma(key, shape, (_REPLICATES,))
    truth = {"rate": draw(first, shape) / shape, "censoring_odds": draw(second, odds_shape) / prior.odds_rate}
    failures = jc.variates.binomial(third, row["n"], 1 / (1 + truth["censoring_odds"]))
    stats = jc.Stats(failures, draw(fourth, row["n"]) / _MODEL.hazards(truth).sum(-1), row["n"])
    mode = jc.posterior(_MODEL, prior, stats).joint_mode()
    errors = {name: row["n"] * (mode[name] - truth[name]) ** 2 for name in truth}
    return {name: (error.mean(), error.std()) for name, error in errors.items()}
