"""The shipped study `weibull`: 9 progressive schemes, 2 priors, 3 targets, 4 estimators, 3 intervals, 1,000 replicates.

The peer is what papers run: for each dataset and prior, 10,000 draws of Metropolis-within-Gibbs in a NumPy loop, with a
gamma draw for the rate and a random walk in the log of the shape. The plain loop draws each variate as it needs it, and
the tuned one draws them all beforehand. Each is timed on 10 datasets of each scheme, and scaled to the study; its
answers are compared with ours on those datasets. Our first call is in a fresh process. The last two rows are the same
study for a user's law, under adaptive censoring: one whose hazard is proportional to its rate, and one whose is not.
"""

import functools
import math
import tomllib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxcensor as jc
from benchmarks.harness import Row, Timing, duration, in_own_process, peak_memory, speedup, timed
from jaxcensor import designs, losses, priors, targets
from jaxcensor._reader import examples

STUDY = tomllib.loads(examples.path("weibull", ".toml").read_text())
SCHEMES, REPLICATES, TRUTH, TIME = STUDY["designs"]["removals"], STUDY["replicates"], STUDY["truth"], 1.5
HYPERPARAMETERS = {"vague": (0.01, 0.01, 0.01, 0.01), "informed": (3, 2, 2, 4)}
TARGETS, RULES = ["shape", "rate", targets.Reliability(TIME)], ["mean", losses.Linex(0.5), losses.Entropy(0.5)]
DRAWS, BURN_IN, LOOPED = 10_000, 1000, 10
OWN_LAWS = {
    "Chen": lambda p, t: -p["rate"] * jnp.expm1(t ** p["shape"]),
    "generalised exponential": lambda p, t: jnp.log(-jnp.expm1(p["shape"] * jnp.log(-jnp.expm1(-p["rate"] * t)))),
}


def _prior(a: float, b: float, c: float, d: float) -> dict[str, Any]:
    return {"shape": priors.Gamma(a, b), "rate": priors.Gamma(c, d)}


def _sweep(replicates: int, law: str | None = None, schemes: Any = SCHEMES) -> Callable[[], int]:
    model, truth, tests, wanted = jc.parametric.weibull, TRUTH, designs.Progressive(schemes), TARGETS
    if law is not None:
        model = jc.Parametric(log_survival=OWN_LAWS[law], parameters={"shape": "positive", "rate": "positive"})
        truth, tests = {"shape": 0.8, "rate": 0.5}, designs.Adaptive(schemes, 1.0)
        wanted = ["shape", "rate", targets.Reliability(0.5)]
    study = {"truth": truth, "designs": tests, "targets": wanted, "measures": STUDY["measures"]}
    study |= {"priors": {name: _prior(*each) for name, each in HYPERPARAMETERS.items()}, "estimators": [*RULES, "mle"]}
    return lambda: len(jc.sweep(jax.random.key(STUDY["seed"]), model, replicates=replicates, **study))


def _timed_study(replicates: int, repeats: int, law: str | None = None) -> Timing:
    return timed(_sweep(replicates, law), repeats)


def _memory(counts: tuple[int, ...]) -> list[float]:
    """The peak after each run of one scheme."""
    return [_sweep(replicates, schemes=SCHEMES[1])() and peak_memory() for replicates in counts]


def _plain_variates(random: np.random.Generator, count: float) -> Iterator[tuple[float, float, float]]:
    return ((random.gamma(count), random.normal(0, 0.4), random.exponential()) for _ in range(DRAWS))


def _tuned_variates(random: np.random.Generator, count: float) -> Iterator[tuple[float, float, float]]:
    columns = random.gamma(count, size=DRAWS), random.normal(0, 0.4, DRAWS), random.exponential(size=DRAWS)
    return zip(*(column.tolist() for column in columns), strict=True)


def _chain(log_times: np.ndarray, units: np.ndarray, prior: tuple[float, ...], variates: Callable[[float], Any]) -> Any:
    (a, b, c, d), failures, log_product = prior, len(log_times), float(log_times.sum())
    shape, exposure, draws = 1.0, float(units @ np.exp(log_times)), []
    for gamma, step, margin in variates(c + failures):
        rate, proposal = gamma / (d + exposure), shape * math.exp(step)
        proposed = float(units @ np.exp(proposal * log_times))
        if (a + failures) * step + (proposal - shape) * (log_product - b) - rate * (proposed - exposure) > -margin:
            shape, exposure = proposal, proposed
        draws.append((shape, rate))
    shapes, rates = np.array(draws[BURN_IN:]).T
    ordered = np.sort([shapes, rates, np.exp(-rates * TIME**shapes)])
    inside = int(0.95 * ordered.shape[1])
    first = (ordered[:, inside:] - ordered[:, :-inside]).argmin(1)
    points = ordered.mean(1), -2 * np.log(np.exp(-ordered / 2).mean(1)), (ordered**-0.5).mean(1) ** -2
    hpd = ordered[range(3), first], ordered[range(3), first + inside]
    return np.array([*points, *np.quantile(ordered, [0.025, 0.975], 1), *hpd])


def _wald(log_times: np.ndarray, units: np.ndarray) -> Any:
    moment = lambda shape, power: units @ (np.exp(shape * log_times) * log_times**power)
    shape = optimize.brentq(lambda k: 1 / k + log_times.mean() - moment(k, 1) / moment(k, 0), 0.05, 30)
    rate = (failures := len(log_times)) / moment(shape, 0)
    information = [
        [failures / shape**2 + rate * moment(shape, 2), moment(shape, 1)],
        [moment(shape, 1), failures / rate**2],
    ]
    reliability = math.exp(-rate * TIME**shape)
    slopes = np.array([[1, 0], [0, 1], -reliability * TIME**shape * np.array([rate * math.log(TIME), 1])])
    margins = stats.norm.ppf(0.975) * np.sqrt(np.diag(slopes @ np.linalg.solve(information, slopes.T)))
    return np.array([shape, rate, reliability]) + np.array([[-1], [1]]) * margins


def _datasets() -> tuple[np.ndarray, np.ndarray]:
    units = np.repeat(np.array(SCHEMES) + 1.0, LOOPED, 0)
    waits = np.random.default_rng(0).standard_exponential(units.shape) / units[:, ::-1].cumsum(1)[:, ::-1]
    return np.log(waits.cumsum(1) / TRUTH["rate"]) / TRUTH["shape"], units


def _peer(draw: Callable[..., Any]) -> tuple[np.ndarray, np.ndarray]:
    variates, tests = functools.partial(draw, np.random.default_rng(1)), list(zip(*_datasets(), strict=True))
    chains = [[_chain(*test, prior, variates) for test in tests] for prior in HYPERPARAMETERS.values()]
    return np.array(chains), np.array([_wald(*test) for test in tests])


def _agreement(chains: np.ndarray, wald: np.ndarray) -> str:
    log_times, units = _datasets()
    model = jc.parametric.weibull
    records = model.summarize(np.exp(log_times), removed=units - 1)
    post = jc.posterior(model, _prior(*HYPERPARAMETERS["informed"]), records)
    marginals = [post.marginal(target) for target in TARGETS]
    ours = np.array([[*map(one.estimate, RULES), *one.interval(), *one.hpd()] for one in marginals]).T
    normal = np.array([jc.asymptotics.interval(model, records, target) for target in TARGETS]).T
    spread = np.sqrt(np.mean((chains[-1] / ours - 1) ** 2))
    return f"{spread:.0e}, which is the chains' error; Wald {np.abs(wald - normal).max():.0e}"


def rows() -> Iterator[Row]:
    ours = in_own_process(_timed_study, REPLICATES, 2)
    for name, draw in (("plain loop", _plain_variates), ("tuned loop", _tuned_variates)):
        theirs = timed(functools.partial(_peer, draw), 1)
        whole = Timing(None, 0.0, theirs.warm * REPLICATES / LOOPED)
        yield speedup("the whole study, warm", ours, 1, name, whole, 1, 200, _agreement(*theirs.result))
        cold = speedup("with compiling included", Timing(None, ours.first, ours.first), 1, name, whole, 1, 20, "")
        yield Row(**vars(cold) | {"compile": ""})
    less, most = in_own_process(_memory, (8192, 65_536))
    work, peer = "memory for 65,536 replicates of one scheme", f"8,192 replicates: {less:.2f} GB"
    yield Row(work, f"{most:.2f} GB", peer, f"{most / less:.2f} times", "at most 1.1", most < 1.1 * less)
    yield Row(
        "Chen's law, with compiling included",
        duration(in_own_process(_timed_study, REPLICATES, 0, "Chen").first),
        "",
        "",
    )
    general = in_own_process(_timed_study, 50, 1, "generalised exponential")
    work = "generalised exponential law, 50 replicates"
    yield Row(work, duration(general.warm), "", "", compile=duration(general.first - general.warm))
