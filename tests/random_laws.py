"""Seeded random laws, priors and data, judged by ``tests.plane_integral``: right to 1e-6, flagged, or wrong."""

import collections
import dataclasses
from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist

import jaxcensor as jc
from jaxcensor import priors, targets
from tests import plane_integral

ROWS, PRECISION, LEVELS = 6, 1e-6, np.array([0.025, 0.025, 0.975, 0.975])
LOG_B10 = np.log(0.9)


@dataclasses.dataclass(frozen=True)
class Kind:
    """A prior about a guess ``(shape, w, spread)``: ours, its log-density in ``log(shape)`` and ``w``, and bounds."""

    ours: Callable
    log_density: Callable
    bounds: Callable = lambda shape, w, spread: ((1e-9, 1e9), (-np.inf, np.inf))


def _normal(x, mean, spread):
    return -(((x - mean) / spread) ** 2) / 2


def _log_gamma(log, shape, log_mean):
    return shape * (log - log_mean - np.exp(log - log_mean))


def _box(shape, w, spread):
    return (shape / (1 + spread), shape * (1 + spread)), (w - np.log1p(spread), w + np.log1p(spread))


def _uniform(law, shape, w, spread):
    shapes, ws = _box(shape, w, spread)
    return {"shape": dist.Uniform(*shapes), "scale": dist.Uniform(*np.exp(ws))}


def _log_normal(law, shape, w, spread):
    other = {"rate": priors.LogNormal(-w, spread)} if law == "burr" else {"scale": priors.LogNormal(w, spread)}
    return {"shape": priors.LogNormal(np.log(shape), spread)} | other


def _log_b10(law, k, w):
    return w + plane_integral.SCALE_FAMILIES[law][2](k, LOG_B10)


PRIORS = {
    "default": Kind(lambda *_: None, lambda law, k, w, *_: _normal(np.log(k), 0, 1)),
    "haar": Kind(lambda *_: priors.RightHaar(), lambda *_: 0),
    "log_normal": Kind(
        _log_normal, lambda law, k, w, shape, at, spread: _normal(np.log(k / shape), 0, spread) + _normal(w, at, spread)
    ),
    "uniform": Kind(_uniform, lambda law, k, w, *_: np.log(k) + w, _box),
    "gammas": Kind(
        lambda law, shape, w, spread: {
            "shape": priors.Gamma(spread**-2, spread**-2 / shape),
            "rate": priors.Gamma(spread**-2, spread**-2 * np.exp(np.clip(shape * w, -600, 600))),
        },
        lambda law, k, w, shape, at, spread: (
            _log_gamma(np.log(k), spread**-2, np.log(shape))
            + _log_gamma(-k * w, spread**-2, -np.clip(shape * at, -600, 600))
            + np.log(k)
        ),
    ),
    "b10": Kind(
        lambda law, shape, w, spread: {
            "shape": priors.LogNormal(np.log(shape), spread),
            "b10": priors.LogNormal(_log_b10(law, shape, w), spread),
        },
        lambda law, k, w, shape, at, spread: (
            _normal(np.log(k / shape), 0, spread) + _normal(_log_b10(law, k, w), _log_b10(law, shape, at), spread)
        ),
    ),
}
# The law, the prior, the second target, and whether failures are known only to intervals.
FAMILIES = {
    "weibull": ("weibull", "default", "b10", False),
    "weibull_haar": ("weibull", "haar", "reliability", False),
    "weibull_gammas": ("weibull", "gammas", "b10", False),
    "weibull_uniform": ("weibull", "uniform", "b10", False),
    "lognormal": ("lognormal", "default", "b10", False),
    "lognormal_b10": ("lognormal", "b10", "reliability", False),
    "loglogistic_intervals": ("loglogistic", "default", "reliability", True),
    "gamma": ("gamma", "default", "b10", False),
    "gompertz": ("gompertz", "log_normal", "reliability", False),
    "lomax": ("lomax", "log_normal", "b10", False),
    "burr": ("burr", "log_normal", "reliability", False),
}


def draw(random, law, has_intervals):
    """Rows, a time, and the guess that a prior is set about. Many failures share a few rows."""
    log_uniform = lambda low, high: np.exp(random.uniform(np.log(low), np.log(high)))
    shape, failures = log_uniform(0.2, 50), round(log_uniform(1, 1e5))
    w = np.log(log_uniform(0.2, 50) if law == "burr" else log_uniform(1e-9, 1e9))
    units = failures + round(failures * random.choice([0, 0.5, 3, 30]))
    spacings = random.exponential(size=failures) / (units - np.arange(failures))
    groups = np.array_split(np.cumsum(spacings), min(failures, ROWS - 1))
    hazards = np.array([np.median(group) for group in groups] + [group[-1] for group in groups])
    if law == "burr":
        log_times = (hazards * np.exp(w) + np.log(-np.expm1(-hazards * np.exp(w)))) / shape
    else:
        log_times = w + plane_integral.SCALE_FAMILIES[law][2](shape, -hazards)
    middles, ends = np.exp(np.clip(log_times, -300, 300)).reshape(2, -1)
    lower, upper = (np.r_[0, ends[:-1]], ends) if has_intervals else (middles, middles)
    rows = np.tile([ends[-1], np.inf, 0], (ROWS, 1))
    rows[: len(groups)], rows[-1, 2] = np.c_[lower, upper, list(map(len, groups))], units - failures
    spread = log_uniform(0.1, 2)
    return rows, middles[0], (shape * np.exp(random.normal(0, spread / 2)), w + random.normal(0, spread / 2), spread)


def _expected(law, prior, target, rows, time, guess, shape_ends, ends, fineness):
    kind, near = PRIORS[prior], 1 + PRECISION * np.array([-1, 1, -1, 1])
    cuts, (shapes, ws) = np.repeat(ends, 2) * near, kind.bounds(*guess)
    centre = 0 if law == "burr" else np.log(rows[0, 1])
    if target == "b10":
        w_cuts = lambda k: plane_integral.w_at(law, k, np.log(cuts), LOG_B10)
    else:
        w_cuts = lambda k: plane_integral.w_at(law, k, np.log(time), np.log(np.minimum(cuts, 1 - 1e-16)))
    return plane_integral.integrate(
        lambda k, w: plane_integral.log_likelihood(law, rows, k, w) + kind.log_density(law, k, w, *guess),
        np.clip(shapes, 1e-9, 1e6 if prior == "default" else 1e11),
        lambda k: (np.maximum(ws[0], centre - 700 - 100 / k), np.minimum(ws[1], centre + 700 + 100 / k)),
        np.repeat(shape_ends, 2) * near,
        w_cuts,
        lambda k, w: np.exp(plane_integral.log_survival(law, k, w, np.log(time))),
        fineness,
    )


def _is_right(expected, shape, other, target):
    """Each level lies between the chances just below and just above its quantile, and the moments agree."""
    side, (mean, square, reliability) = np.array([1, -1, 1, -1]), expected[8:]
    brackets = (side * (expected[:8].reshape(2, 4) - LEVELS) < 1e-9).all()
    pairs = [(shape[0], mean), (shape[1], np.sqrt(square - mean**2)), (other[0], reliability)]
    return brackets and all(abs(ours / theirs - 1) < PRECISION for ours, theirs in pairs[: 2 + (target != "b10")])


def check(family, count, seed, report=print):
    """How many of a family's cases are right, improper, out of range, flagged otherwise, and wrong."""
    law, prior, target, has_intervals = FAMILIES[family]
    model, random = getattr(jc.parametric, law), np.random.default_rng([seed, list(FAMILIES).index(family)])
    rows, times, guesses = map(np.array, zip(*(draw(random, law, has_intervals) for _ in range(count)), strict=True))
    lower, upper, counts = np.moveaxis(rows, -1, 0)
    if has_intervals:
        records = model.summarize_intervals(lower, upper, count=counts)
    else:
        records = model.summarize(lower, lower == upper, count=counts)
    asked = "shape", "b10" if target == "b10" else targets.Reliability(times)
    found = [jc.estimate(model, PRIORS[prior].ours(law, *guesses.T), records, each) for each in asked]
    verdicts = collections.Counter()
    for case in range(count):
        shape, other = ([each.mean[case], each.std[case], each.lower[case], each.upper[case]] for each in found)
        statuses = {jc.Status(each.status[case]) for each in found} - {jc.Status.OK}
        if statuses == {jc.Status.IMPROPER}:
            verdict = "improper" if counts[case, :-1].sum() == 1 else "wrong"
        elif np.isnan([*shape, *other[2:]]).any() or not other[2] or (target != "b10" and np.isnan(other[0])):
            is_out_of_range = statuses <= {jc.Status.OVERFLOW, jc.Status.UNDERFLOW}
            verdict = "wrong" if not statuses else "out of range" if is_out_of_range else "flagged"
        else:
            arguments = law, prior, target, rows[case], times[case], guesses[case], shape[2:], other[2:]
            is_right = any(_is_right(_expected(*arguments, each), shape, other, target) for each in (1, 3, 10))
            verdict = "wrong" if not is_right else "right"
        verdicts[verdict] += 1
        if verdict in ("wrong", "flagged"):
            report(family, case, verdict, statuses, counts[case].tolist(), guesses[case], shape, other)
    return verdicts
