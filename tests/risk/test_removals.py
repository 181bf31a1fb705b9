import itertools
import json
import shlex

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import designs, targets
from jaxcensor._analyses.plan import schemes
from jaxcensor._cli.main import main
from tests.assertions import assert_allclose

WEIBULL, TRUTH = jc.parametric.weibull, {"shape": 1.5, "scale": 2.0}
CHEN = jc.Parametric(
    log_survival=lambda p, t: -p["rate"] * jnp.expm1(t ** p["shape"]),
    parameters={"shape": "positive", "rate": "positive"},
)
LAWS = {
    "weibull": (WEIBULL, TRUTH),
    "lognormal": (jc.parametric.lognormal, {"mu": 0.3, "sigma": 0.8}),
    "loglogistic": (jc.parametric.loglogistic, TRUTH),
    "chen": (CHEN, {"shape": 0.8, "rate": 0.5}),
    "gamma": (jc.GeneralizedGamma(1.5, 2.5), {"rate": 1.3}),
}


def all_schemes(units, failures):
    cuts = itertools.combinations(range(1, units), failures - 1)
    return np.array([np.diff([0, *cut, units]) - 1 for cut in cuts])


@pytest.mark.parametrize(("units", "failures"), [(1, 1), (6, 1), (6, 6), (9, 4), (20, 10)])
def test_every_scheme_is_listed_once(units, failures):
    assert np.array_equal(np.concatenate([*schemes.every_scheme(units, failures)]), all_schemes(units, failures))


@pytest.mark.exhaustive_except("weibull")
@pytest.mark.parametrize("name", LAWS)
def test_against_the_information_of_each_scheme(name):
    (model, truth), rows = LAWS[name], all_schemes(10, 5)
    information = np.asarray(jc.fisher_information(model, truth, designs.Progressive(rows)))
    inverse = np.linalg.inv(information)
    slopes = jax.grad(lambda params: model.evaluate("b10", params))(truth)
    slopes = np.array([slopes[parameter] for parameter in model.parameters])
    for asked, values, pick in [
        ({}, np.linalg.det(information), np.argmax),
        ({"criterion": "trace"}, np.einsum("sii->s", information), np.argmax),
        ({"criterion": "total_variance"}, np.einsum("sii->s", inverse), np.argmin),
        ({"target": "b10"}, inverse @ slopes @ slopes, np.argmin),
    ]:
        plan = jc.plan.removals(model, truth, 10, 5, **asked)
        assert plan.removals.tolist() == plan.design.removals.tolist() == rows[pick(values)].tolist()
        assert_allclose(plan.achieved, values[pick(values)], rtol=1e-9)
        assert (plan.exhaustive, plan.tried, plan.tied) == (True, 126, False)
        searched = jc.plan.removals(model, truth, 10, 5, most=1, **asked)
        assert not searched.exhaustive
        assert searched.removals.tolist() == plan.removals.tolist()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", LAWS)
def test_the_search_finds_the_best_of_all(name):
    goals = [{"criterion": name} for name in ("determinant", "trace", "total_variance")]
    goals += [{"target": targets.LifeQuantile(p)} for p in (0.01, 0.1, 0.3, 0.5, 0.9)]
    for size, asked in itertools.product([(15, 5), (20, 6), (20, 14), (50, 4)], goals):
        best, found = (jc.plan.removals(*LAWS[name], *size, most=most, **asked) for most in (10**6, 1))
        # A quantile's variance can be all but level along a ridge of schemes, where no local search finds the top.
        assert_allclose(found.achieved, best.achieved, rtol=1e-7 if "target" in asked else 1e-10)


@pytest.mark.exhaustive
def test_a_batch_a_restated_truth_and_a_function():
    shape = np.array([0.5, 3.0])
    plan = jc.plan.removals(WEIBULL, {"shape": shape, "rate": 0.5}, 200, 40, target=lambda p: p["shape"] * p["scale"])
    truth = {"shape": shape, "scale": 2 ** (1 / shape)}
    variance = jc.asymptotics.variance(WEIBULL, truth, plan.design, lambda p: p["shape"] * p["scale"])
    assert_allclose(plan.achieved, variance, rtol=1e-9)
    assert plan.design.units.tolist() == [200, 200]


def test_under_a_constant_hazard_all_schemes_tie():
    plan = jc.plan.removals(jc.Exponential(), {"mean_life": 0.5}, 60, 4, target="rate")
    assert (plan.removals.tolist(), plan.tied, plan.exhaustive) == ([0, 0, 0, 56], True, True)
    assert_allclose(plan.achieved, 1.0, rtol=1e-12)


@pytest.mark.exhaustive
def test_a_users_law_may_tie_or_be_singular():
    own = jc.Parametric(log_survival=lambda p, t: -p["a"] * t**2, parameters={"a": "positive"})
    assert jc.plan.removals(own, {"a": 2.0}, 30, 20).tied
    twice = jc.Parametric(log_survival=lambda p, t: -p["a"] * p["b"] * t, parameters=dict.fromkeys("ab", "positive"))
    with pytest.raises(ValueError, match="singular"):
        jc.plan.removals(twice, {"a": 2.0, "b": 3.0}, 10, 5)
    with pytest.raises(ValueError, match="target or its gradient is not finite"):
        jc.plan.removals(jc.parametric.loglogistic, {"shape": 0.5, "scale": 1.0}, 10, 5, target="mean_life")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"failures": 11}, "failures must be a whole number from 1 to 10"),
        ({"units": 2.5}, "units must be a whole number"),
        ({"criterion": "volume"}, "unknown criterion"),
        ({"criterion": "variance"}, "needs a target"),
        ({"criterion": "trace", "target": "b10"}, "no other criterion takes one"),
        ({"params": {"shape": -1.0, "scale": 1.0}}, "shape must be positive"),
        ({"params": jc.priors.Gamma(1, 1)}, "params must be values"),
        ({"model": jc.CompetingRisks(2), "params": {"rate": [1.0, 2.0]}, "target": "rate"}, "choose a cause"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jc.plan.removals(**{"model": WEIBULL, "params": TRUTH, "units": 10, "failures": 5} | changes)


def test_the_command(capsys):
    words = shlex.split("plan --model weibull --removals variance --units 10 --failures 5 --truth shape=1.5,scale=2")
    assert main([*words, "--target", "b10", "--format", "json"]) == 0
    (row,), plan = json.loads(capsys.readouterr().out), jc.plan.removals(WEIBULL, TRUTH, 10, 5, target="b10")
    assert str(plan.removals.tolist()) in row["design"]
    assert_allclose(row["variance"], plan.achieved, rtol=1e-9)
    assert main(words) != 0
    assert "needs --target" in capsys.readouterr().err
