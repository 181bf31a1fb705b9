"""Each design against a plain simulation in NumPy, one unit and one test at a time."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcensor as jc
from jaxcensor import designs, priors
from jaxcensor._formats import notation
from jaxcensor._models.simulation import Simulator
from tests.assertions import assert_close

KEY, WEIBULL, TRUTH = jax.random.key(3), jc.parametric.weibull, {"shape": 1.5, "scale": 2.0}
REMOVALS, TESTS = [2, 0, 3, 0, 2], 3000


def run_test(random, lives, removals, is_over, withdraws=lambda time: True, deadline=lambda failures: np.inf):
    """Failures come in turn until the test is over, or the deadline that holds after so many has passed."""
    alive, rows, now = list(lives), [], 0.0
    while alive and not is_over(failures := sum(event for _, event in rows), now):
        if min(alive) > deadline(failures):
            now = max(now, deadline(failures))
            break
        alive.remove(now := min(alive))
        rows.append((now, True))
        for _ in range(removals[failures] if failures < len(removals) and withdraws(now) else 0):
            alive.pop(random.integers(len(alive)))
            rows.append((now, False))
    return rows + [(now, False)] * len(alive)


def first_failures(random, lives):
    groups = run_test(random, lives.reshape(-1, 3).min(1), REMOVALS, at_count(5))
    return groups + [(time, False) for time, _ in groups] * 2


def at_count(count):
    return lambda failures, now: failures == count


def stays(lives, censored_at):
    return list(zip(np.minimum(lives, censored_at), lives <= censored_at, strict=True))


PLAIN = {
    "adaptive(removals=[2, 0, 3, 0, 2], time=0.8)": lambda random, lives: run_test(
        random, lives, REMOVALS, at_count(5), lambda time: time < 0.8
    ),
    "adaptive(removals=[2, 0, 3, 0, 2], time=0.8, limit=1.5)": lambda random, lives: run_test(
        random, lives, REMOVALS, at_count(5), lambda time: time < 0.8, lambda _: 1.5
    ),
    "progressive_hybrid(removals=[2, 0, 3, 0, 2], time=1.4, stop=first)": lambda random, lives: run_test(
        random, lives, REMOVALS, at_count(5), deadline=lambda _: 1.4
    ),
    "progressive_hybrid(removals=[2, 0, 3, 0, 2], time=1, stop=first, least=3)": lambda random, lives: run_test(
        random, lives, REMOVALS, at_count(5), deadline=lambda failures: 1.0 if failures >= 3 else np.inf
    ),
    "progressive_hybrid(removals=[2, 0, 3, 0, 2], time=2, stop=last)": lambda random, lives: run_test(
        random, lives, REMOVALS[:-1], at_count(None), deadline=lambda failures: 2.0 if failures >= 5 else np.inf
    ),
    "hybrid(n=12, failures=6, time=1.2, stop=first, least=4)": lambda random, lives: run_test(
        random, lives, [], at_count(6), deadline=lambda failures: 1.2 if failures >= 4 else np.inf
    ),
    "hybrid(n=12, failures=6, time=1.2, stop=last, limit=1.6)": lambda random, lives: run_test(
        random, lives, [], at_count(None), deadline=lambda failures: 1.2 if failures >= 6 else 1.6
    ),
    "first_failure(removals=[2, 0, 3, 0, 2], group_size=3)": first_failures,
    "random_censoring(n=12, distribution=uniform(low=0.5, high=3))": lambda random, lives: stays(
        lives, random.uniform(0.5, 3, 12)
    ),
    "random_censoring(n=12, distribution=gamma(shape=2, rate=1))": lambda random, lives: stays(
        lives, random.gamma(2, 1, 12)
    ),
    "inspection(n=12, times=[0.5, 1, 2.5])": lambda random, lives: [
        (next((time for time in (0.5, 1, 2.5) if life <= time), 2.5), life <= 2.5) for life in lives
    ],
}


def views(time, event):
    """Rounded, so that an atom is one value."""
    time, event = np.asarray(time, float), np.asarray(event, bool)
    return np.round([event.sum(-1), time.sum(-1), time.max(-1), (time * event).sum(-1), np.median(time, -1)], 9)


@pytest.mark.parametrize(
    ("model", "truth"),
    [(WEIBULL, TRUTH), pytest.param(jc.Weibull(1.5), {"rate": 2**-1.5}, marks=pytest.mark.exhaustive)],
    ids=["unknown shape", "known shape"],
)
@pytest.mark.parametrize("text", PLAIN)
def test_a_design_agrees_with_a_plain_simulation(text, model, truth):
    design, random = notation.parse("design", text), np.random.default_rng(0)
    assert notation.to_text(design) == text
    plain = np.array([PLAIN[text](random, 2 * random.weibull(1.5, int(design.units))) for _ in range(TESTS)])
    records = jc.simulate_records(KEY, model, truth, design, 4 * TESTS)
    for ours, theirs in zip(views(records.time, records.event), views(plain[..., 0], plain[..., 1]), strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4


@pytest.mark.exhaustive_except("adaptive(removals=[2, 0, 3, 0, 2], time=0.8, limit=1.5)", *list(PLAIN)[-1:])
@pytest.mark.parametrize("text", PLAIN)
def test_merged_rows_keep_the_likelihood(text):
    simulator = jax.tree.map(
        lambda x: np.asarray(x, float), Simulator.of(WEIBULL, TRUTH, notation.parse("design", text))
    )
    both = lambda rows: WEIBULL.log_likelihood(TRUTH, simulator.replace(rows=rows).draw(KEY, (300,))[1])
    rows = simulator.fewest_rows()
    assert_close(*jax.jit(lambda: (both(rows), both(0)))(), 1e-12)


def test_an_adaptive_test_of_exponential_units_has_a_gamma_exposure():
    data = jc.simulate(KEY, jc.Exponential(), {"rate": 2.0}, designs.Adaptive(REMOVALS, [0.01, 0.2, 9.0]), 4000)
    assert (data.failures == 5).all()
    assert all(stats.kstest(column, stats.gamma(5, scale=0.5).cdf).pvalue > 1e-3 for column in data.exposure.T)


@given(st.lists(st.integers(0, 2), min_size=4, max_size=4), st.floats(0.05, 3), st.integers(0, 99))
def test_a_unit_is_never_seen_past_its_life(removals, time, seed):
    design = designs.Adaptive([*removals, 8 - sum(removals)], time)
    lives = np.random.default_rng(seed).exponential(size=13)
    seen, failed = map(np.asarray, observe(design, jax.random.key(seed), lives))
    assert failed.sum() == 5 and (seen[failed] == lives[failed]).all() and (seen[~failed] < lives[~failed]).all()
    assert ((seen[~failed] < time) | (seen[~failed] == seen.max())).all()


observe = jax.jit(designs.Adaptive.observe)


def test_a_truth_may_be_stated_as_papers_state_it():
    design = designs.Inspection(40, [0.5, 1.0, 2.5])
    own, by_rate = (jc.simulate(KEY, WEIBULL, truth, design, 3) for truth in (TRUTH, {"shape": 1.5, "rate": 2**-1.5}))
    assert own.between.sum() > 0 and (own.failures == 0).all()
    assert_close(jax.tree.leaves(by_rate), jax.tree.leaves(own), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "design", "share"),
    [
        (jc.Rayleigh(), designs.Inspection(10, [0.4, 0.8]), -np.expm1(-2 * 0.64)),
        (jc.GeneralizedGamma(2.0, 1.7), designs.TypeI(10, 0.8), stats.gamma(1.7).cdf(2 * 0.64)),
    ],
)
def test_one_rate_with_no_sufficient_statistic_gives_whole_records(model, design, share):
    data = jc.simulate(KEY, model, {"rate": 2.0}, design, 2000)
    assert isinstance(data, jc.parametric.Records)
    assert abs(1 - data.survivors.mean() - share) < 4 * np.sqrt(share * (1 - share) / 20_000)


def test_a_plain_hybrid_keeps_its_name_and_its_leaves():
    design = designs.Hybrid(10.0, 5.0, 2.5)
    assert notation.to_text(design) == "hybrid(n=10, failures=5, time=2.5, stop=first)"
    assert jax.tree.leaves(design) == [10.0, 5.0, 2.5]


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (designs.Adaptive([1, 0.5], 1.0), "removals must be whole"),
        (designs.Adaptive([1, 1], 1.0, limit=0.5), "limit must be finite, and no earlier"),
        (designs.ProgressiveHybrid([1, 1], 1.0, least=3), "least must be a whole number from 0 to the failures"),
        (designs.ProgressiveHybrid(3, 1.0), "removals must be a list"),
        (designs.Hybrid(5, 3, 1.0, "last", least=2), "least must be 0 with stop='last'"),
        (designs.FirstFailure([1, 1], 0), "group_size must be"),
        (designs.RandomCensoring(5, dist.Normal(1, 1)), "no negative values"),
        (designs.RandomCensoring(5, priors.Gamma(1, 0)), "must be proper"),
        (designs.RandomCensoring(5, 2.0), "a NumPyro distribution"),
        (designs.Inspection(5, [2.0, 1.0]), "times must be positive, finite and rising"),
        (designs.Inspection(5, 2.0), "times must be a list"),
    ],
)
def test_a_bad_design_is_named(design, words):
    with pytest.raises(ValueError, match=words):
        jc.simulate(KEY, WEIBULL, TRUTH, design)


def test_inspections_are_never_taken_for_times_of_failure():
    design = designs.Inspection(3, [1.0, 2.0])
    with pytest.raises(ValueError, match="observe_intervals"):
        design.observe(KEY, np.ones(3))
    with pytest.raises(ValueError, match="no sufficient statistic"):
        jc.simulate(KEY, jc.CompetingRisks(2), {"rate": [1.0, 2.0]}, design)


def test_lifetimes_near_the_end_of_a_bounded_support():
    log_survival = lambda p, t: p["b"] * jax.numpy.log1p(-(t ** p["a"]))
    law = jc.Parametric(log_survival=log_survival, parameters={"a": "positive", "b": "positive"})
    time = np.ravel(jc.simulate_records(KEY, law, {"a": 2.0, "b": 0.3}, designs.Complete(10), 2000).time)
    assert time.max() <= 1 + 1e-15 and (time >= 1).mean() < 2e-4
    assert stats.kstest(1 - time**2, stats.beta(0.3, 1).cdf).pvalue > 1e-3


def test_removals_may_be_repeated_as_papers_write_them():
    assert notation.parse("design", "progressive([2, 0*3, 1])").removals.tolist() == [2, 0, 0, 0, 1]
    with pytest.raises(ValueError, match="at most 1,000"):
        notation.parse("design", "progressive([0*99999999999])")
