"""Friesl, "Bayes estimators in the exponential competing risks model". It has formulas, and no table."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

import jaxcensor as jc
from jaxcensor import priors, targets
from jaxcensor._cli.reproduce.cell import Cell, Fault, near

_SIZES = np.array([10, 100, 1000])


def cells() -> Iterator[Cell]:
    """Each limit beside the exact values that approach it, and the formulas that are misprinted."""
    yield from _risks()
    yield from _variances()
    yield from _deficiency()
    data = jc.Stats([3, 5], 6.0)
    post = jc.posterior(jc.CompetingRisks(2), priors.CauseGammas([2, 3], [1, 4]), data)
    share = float(post.marginal(targets.Cause(0, "cause_probability")).mean())
    series, row = special.hyp2f1(1, 8, 14, 1 - 7 / 10), "a=(1, 4), q=(2, 3), I=(3, 5), W=6"
    fault = Fault("its factor is upside down", near(5 / 13 * series))
    yield Cell("proposition 3.3", row, "mean of cause_probability", 13 / 5 * series, share, fault=fault)


def _approach(place: str, row: str, quantity: str, values: np.ndarray) -> Iterator[Cell]:
    for n, value in zip(_SIZES, np.asarray(values).tolist(), strict=True):
        yield Cell(place, f"{row}, n={n}", quantity, math.nan, value)


def _risks() -> Iterator[Cell]:
    a, own, q, t = 5, 8, 15, 0.8
    model, prior, row = jc.CompetingRisks(3), priors.GammaDirichlet([own, 2.5, 4.5], a), "a=5, q=(8, 2.5, 4.5)"
    b = a + 2 * t
    limits = {
        "rate": own * (q + 1) / a**2,
        "mean_life": a**2 * (q - 3) / ((own - 1) * (own - 2) * (own - 3)),
        "reliability(0.8)": t**2 * (a / b) ** own * own / b * ((own + 1) / b + (q - own) / a),
    }
    for name, formula in limits.items():
        target = targets.Cause(0, targets.Reliability(t) if "(" in name else name)
        risks = np.asarray(jc.bayes_risk(model, prior, jc.designs.Complete(_SIZES), target))
        yield from _approach("section 5", row, f"n risk of {name}", _SIZES * risks)
        limit = float(jc.asymptotics.risk_limit(model, prior, target))
        yield Cell("section 5", f"{row}, limit", f"n risk of {name}", formula, limit)


def _variances() -> Iterator[Cell]:
    rate, total, t = 1, 4, 0.8
    p, odds = rate / total, total / rate - 1
    formulas = {
        "rate": rate**2 / p,
        "mean_life": 1 / (rate**2 * p),
        "reliability(0.8)": (t * rate * math.exp(-rate * t)) ** 2 / p,
        "cause_probability": p * (1 - p),
        "odds_against_cause": odds * (1 + odds**2),
        "total_rate": total**2,
    }
    wanted = [targets.Cause(0, targets.Reliability(t) if "(" in name else name) for name in list(formulas)[:-1]]
    truth, one = {"rate": [rate, total - rate]}, jc.designs.Complete(1)
    variances = np.diag(jc.asymptotics.covariance(jc.CompetingRisks(2), truth, one, [*wanted, "total_rate"]))
    faults = {"odds_against_cause": Fault("g (1 + g**2) must be g (1 + g)**2", near(odds * (1 + odds) ** 2))}
    for (name, formula), variance in zip(formulas.items(), variances, strict=True):
        yield Cell(
            "proposition 4.1", "rates (1, 3)", f"n variance of {name}", formula, variance, fault=faults.get(name)
        )


def _deficiency() -> Iterator[Cell]:
    a, own, q, row = 2, 3, 5, "a=2, q=(3, 2), taken for a=1, q=(2, 2)"
    arguments = jc.CompetingRisks(2), priors.GammaDirichlet([2, 2], 1), targets.Cause(0, "rate")
    truth = priors.GammaDirichlet([own, q - own], a)
    exact = np.asarray(jc.asymptotics.deficiency(*arguments, truth=truth, n=_SIZES))
    yield from _approach("proposition 6.1", row, "deficiency", exact)
    formula = lambda last: q / own - 2 * (q + 2) / a + last * (q + 2) * (q + 3) / ((q + 1) * a**2)
    limit = float(jc.asymptotics.deficiency(*arguments, truth=truth))
    fault = Fault("q_j must be q_j + 1 in the last term", near(formula(own + 1)))
    yield Cell("proposition 6.1", f"{row}, limit", "deficiency", formula(own), limit, fault=fault)
