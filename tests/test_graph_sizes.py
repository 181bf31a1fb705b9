"""Budgets for the equations of the main graphs, which set how long a first call takes. Each has a tenth to spare."""

import jax
import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import designs, priors
from jaxcensor._execution import stored_kernels

MODEL, DATA = jc.Exponential(), jc.Stats(np.full(5000, 12.0), np.linspace(2, 9, 5000))
SHARE = jc.targets.Cause(0, "cause_probability")


def equations(jaxpr):
    parts = (part for equation in jaxpr.eqns for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns"))
    return len(jaxpr.eqns) + sum(map(equations, parts))


def risk(p):
    return jc.bayes_risk(MODEL, priors.BetaPrime(p, 4.2), designs.TypeII(18, 12))


def share(x):
    prior, data = priors.CauseGammas([1.0, 2.0, 3.0], [1.0, 2.0, x]), jc.Stats(np.ones(3), 2.0)
    return jc.estimate(jc.CompetingRisks(3), prior, data, SHARE).upper


gamma = lambda x: jc.estimate(MODEL, priors.Gamma(x, 1.0), DATA).upper.sum()
beta_prime = lambda x: jc.estimate(MODEL, priors.BetaPrime(x, 4.2), DATA).upper.sum()
DIRECT = {"gamma": (gamma, 950), "beta prime": (beta_prime, 2450), "gradient of a risk": (jax.grad(risk), 1500)}
JITTED = {
    "gamma": (gamma, 3000),
    "beta prime": (beta_prime, 5700),
    "its gradient": (jax.grad(beta_prime), 8400),
    "share": (share, 9300),
}


@pytest.mark.parametrize("name", DIRECT)
def test_a_direct_call_compiles_the_quick_rule_alone(name, monkeypatch):
    (function, budget), sizes, call = DIRECT[name], {}, stored_kernels.call

    def counted(kernel, static, arguments):
        sizes[static] = equations(jax.make_jaxpr(lambda: kernel(*static, *arguments))())
        return call(kernel, static, arguments)

    monkeypatch.setattr(stored_kernels, "call", counted)
    assert np.isfinite(function(8.0))
    assert len(sizes) == 1 and sum(sizes.values()) <= budget


@pytest.mark.slow
@pytest.mark.parametrize("name", JITTED)
def test_a_traced_call_holds_each_rule_once(name):
    function, budget = JITTED[name]
    assert equations(jax.make_jaxpr(function)(8.0)) <= budget
