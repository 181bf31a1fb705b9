"""The rule that sweeps try first, against SciPy. Given the shape, the Weibull rate has a gamma posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcensor as jc
from jaxcensor import losses, priors, targets
from jaxcensor._analyses.estimators import Estimator
from jaxcensor._analyses.replicates.estimation import by_posterior
from jaxcensor._analyses.replicates.quantities import Quantities
from jaxcensor._core.targets import Named
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._numerics.batching import as_floats
from tests.assertions import assert_close

WEIBULL = jc.parametric.weibull
ASKED = Quantities(0.9, dict(enumerate(map(Estimator.of, ["mean", losses.Entropy(0.5)]))), {}, ("equal_tailed", "hpd"))


def random_case(seed):
    random = np.random.default_rng(seed)
    life = np.sort(np.exp(random.uniform(-1.5, 1.5)) * random.weibull(np.exp(random.uniform(-0.7, 1.2)), 30))
    failures = random.integers(4, 31)
    return np.minimum(life, life[failures - 1]), np.arange(30) < failures, np.exp(random.uniform(-4, 1.5, 4))


def by_scipy(time, event, hypers, at):
    """The estimates of ``rate * at**shape``, which is the rate if ``at`` is 1."""
    (a, b, c, d), k = hypers, np.exp(np.linspace(-9, 4, 6001))
    count, log_total = c + event.sum(), np.logaddexp(np.log(d), special.logsumexp(k[:, None] * np.log(time), 1))
    logs = (a + event.sum()) * np.log(k) - b * k + k * np.log(time[event]).sum() - count * log_total
    kept = logs > logs.max() - 60
    weights, law = special.softmax(logs[kept]), stats.gamma(count, scale=np.exp(k * np.log(at) - log_total)[kept])
    return weights, law


def estimates_by_scipy(case, target):
    weights, law = by_scipy(*case, 1.0 if target == "rate" else 0.7)
    count, scale = law.args[0], law.kwds["scale"]
    quantile = lambda p: np.exp(optimize.brentq(lambda u: weights @ law.cdf(np.exp(u)) - p, -200, 60, xtol=1e-13))
    if target == "rate":
        value, height = (lambda x: x), (lambda x: weights @ law.pdf(x))
        points = [weights @ law.mean(), (weights @ scale**-0.5 * special.poch(count, -0.5)) ** -2]
    else:
        value, height = (lambda x: np.exp(-x)), (lambda x: weights @ law.pdf(x) * np.exp(x))
        points = [weights @ (1 + scale) ** -count, (weights @ np.abs(1 - scale / 2) ** -count) ** -2]
    ends = lambda p: np.array([quantile(p), quantile(p + 0.9)])
    gap = lambda p: np.subtract(*map(height, ends(p)))
    # A density may be unbounded at an end, so the length is least at an end or at any of several balances.
    scan = 0.1 * special.expit([-18, -2, 2, 18])
    signs = np.sign([*map(gap, scan)])
    balances = [optimize.brentq(gap, *scan[i : i + 2], xtol=1e-13) for i in np.flatnonzero(signs[:-1] != signs[1:])]
    hpd = min(map(ends, [*balances, scan[0], scan[-1]]), key=lambda pair: np.ptp(value(pair)))
    return np.hstack([points, np.sort(value(ends(0.05))), np.sort(value(hpd))])


@pytest.mark.exhaustive
@pytest.mark.parametrize(("target", "count"), [("rate", 6), ("rate", 150), ("reliability", 150)])
def test_an_estimate_is_right_or_is_left_to_the_next_rule(target, count):
    cases = [random_case(seed) for seed in range(count)]
    wanted = as_floats([Named("rate") if target == "rate" else targets.Reliability(0.7)])

    def one(time, event, hypers):
        prior = resolve_prior(WEIBULL, {"shape": priors.Gamma(*hypers[:2]), "rate": priors.Gamma(*hypers[2:])})
        return by_posterior(WEIBULL, prior, WEIBULL.summarize(time, event), wanted, as_floats(ASKED), "marginal")

    found, unsettled = (np.asarray(x)[:, 0] for x in jax.jit(jax.vmap(one))(*map(np.array, zip(*cases, strict=True))))
    expected = np.array([estimates_by_scipy(case, target) for case in cases])
    assert (np.isnan(found) == unsettled).all() and unsettled.mean() < 0.5
    assert_close(found[~unsettled], expected[~unsettled], 1e-6)


def by_rule(law, target, rule):
    prior = resolve_prior(law, dict.fromkeys(law.parameters, priors.Gamma(3.0, 3.0)))
    time, event, _ = random_case(3)
    records = law.summarize(time / time.mean(), event, entry=time / time.mean() * (np.arange(30) % 3 == 0) / 2)
    asked = ASKED if rule == "fine" or target != Named("shape") else ASKED.only([0])[0]
    return np.asarray(
        jax.jit(by_posterior, static_argnums=5)(*as_floats((law, prior, records, [target], asked)), rule)[0]
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "target", [Named("rate"), targets.Incidence(0.6), targets.Hazard(0.6), targets.LifeQuantile(0.3)], ids=str
)
@pytest.mark.parametrize("law", [jc.parametric.burr, jc.parametric.gompertz], ids=str)
def test_a_proportional_hazard_changes_no_estimate(law, target):
    quick, fine = by_rule(law, target, "marginal"), by_rule(law, target, "fine")
    both = ~np.isnan(quick + fine)
    assert both.sum() >= 3
    assert_close(quick[both], fine[both], 1e-6)


@pytest.mark.slow
def test_a_hazard_that_only_seemed_proportional_gives_no_number():
    """The second term is 0 at every time that the trials look at."""
    bump = lambda t: jnp.clip(t, 0.6, 1.9) - 0.6 - 1.3 * jnp.clip(10 * (t - 1.9), 0, 1)
    law = jc.Parametric(
        log_survival=lambda p, t: -p["rate"] * t ** p["shape"] - 0.01 * p["rate"] ** 2 * bump(t),
        parameters={"shape": "positive", "rate": "positive"},
    )
    assert law._multiplier == "rate"
    assert np.isnan(by_rule(law, Named("shape"), "marginal")).all()
