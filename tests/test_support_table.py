"""The table of docs/support.md is true: a call marked "no" is refused, and the others give numbers."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import beliefs, designs, priors, targets

KEY, GAMMA, DESIGN, WEIBULL = jax.random.key(0), priors.Gamma(20, 20), designs.TypeII(12, 10), jc.parametric.weibull
TIME, EVENT, CAUSE = [0.4, 0.7, 1.1, 1.5], [1, 1, 1, 0], [0, 1, 0, -1]
THREE = jc.Parametric(
    log_survival=lambda p, t: -p["a"] * t ** p["b"] - p["c"] * t, parameters=dict.fromkeys("abc", "positive")
)


def case(model, prior, truth, target, family=None):
    """Without a family, each parameter has a gamma prior."""
    causes = {"cause": CAUSE} if isinstance(model, jc.Series | jc.CompetingRisks) else {}
    data = model.summarize(TIME, EVENT, **causes)
    family = family or dict.fromkeys(model.parameters, priors.Gamma)
    return SimpleNamespace(model=model, prior=prior, truth=truth, target=target, family=family, data=data)


def series():
    truth = {"shape_0": 1.5, "scale_0": 1.0, "shape_1": 1.0, "scale_1": 2.0}
    return case(jc.Series([WEIBULL, WEIBULL]), dict.fromkeys(WEIBULL.parameters, GAMMA), truth, "shape_0")


KINDS = {
    "One rate": lambda: case(jc.Exponential(), GAMMA, {"rate": 1.0}, "rate", priors.Gamma),
    "Several rates": lambda: case(
        jc.CompetingRisks(2),
        priors.GammaDirichlet([9, 9], 9),
        {"rate": [1.0, 2.0]},
        targets.Cause(0, "rate"),
        priors.GammaDirichlet,
    ),
    "Two parameters": lambda: case(WEIBULL, {"shape": GAMMA, "scale": GAMMA}, {"shape": 1.5, "scale": 1.0}, "shape"),
    "More parameters": lambda: case(THREE, dict.fromkeys("abc", GAMMA), {"a": 1.0, "b": 2.0, "c": 0.5}, "a"),
    "Series": series,
}


def marginal(c, cell):
    sampled = cell == "from chains"
    post = jc.mcmc(KEY, c.model, c.prior, c.data) if sampled else jc.posterior(c.model, c.prior, c.data)
    return post.marginal(c.target)


def how(cell):
    return {"key": KEY, "replicates": 200} if cell.startswith("simulated") else {}


def estimator(cell):
    """Where there is no exact posterior, any function of the data stands in for an estimator."""
    return {"estimator": lambda data: 1 + 0 * jax.tree.leaves(data)[0].sum()} if "(2)" in cell else {}


def sweep(c, cell):
    method = "nuts" if "(2)" in cell else "exact"
    study = {"truth": c.truth, "designs": DESIGN, "priors": [c.prior], "targets": [c.target], "measures": ["bias"]}
    return jc.sweep(KEY, c.model, **study, replicates=4, method=method).to_dict()["value"]


def elicit(c, cell):
    about = c.model.parameters if isinstance(c.family, dict) else [c.target]
    stated = [beliefs.Quantile(name, level, value) for name in about for level, value in [(0.5, 1), (0.9, 2)]]
    return jc.elicit(c.model, c.family, stated).achieved


def fleet(c):
    return jax.tree.map(lambda x: jnp.stack([x, x, x]), c.data)


CALLS = {
    "posterior": lambda c, cell: marginal(c, cell).median(),
    "estimate": lambda c, cell: jc.estimate(c.model, c.prior, c.data, c.target).mean,
    "mcmc": lambda c, cell: marginal(c, "from chains").median(),
    "compare": lambda c, cell: jc.compare(side := marginal(c, cell), side).probability,
    "simulate": lambda c, cell: jax.tree.leaves(jc.simulate(KEY, c.model, c.truth, DESIGN))[0],
    "sweep": sweep,
    "bayes_risk": lambda c, cell: jc.bayes_risk(c.model, c.prior, DESIGN, c.target, **how(cell), **estimator(cell)),
    "performance": lambda c, cell: (
        jc.performance(c.model, c.prior, DESIGN, c.target, c.truth, interval=None, **how(cell), **estimator(cell)).bias
    ),
    "plan.smallest": lambda c, cell: (
        jc.plan.smallest(c.model, c.prior, c.target, risk=1.0, most=16, **how(cell), **estimator(cell)).achieved
    ),
    "plan.best": lambda c, cell: (
        jc.plan.best(c.model, c.prior, c.target, cost=0.01, most=16, **how(cell), **estimator(cell)).achieved
    ),
    "plan.removals": lambda c, cell: jc.plan.removals(c.model, c.truth, units=8, failures=5).removals,
    "plan.demonstration": lambda c, cell: jc.plan.demonstration(c.model, c.prior, c.target, requirement=1.0).exposure,
    "sampling_distribution": lambda c, cell: jc.sampling_distribution(c.model, c.prior, DESIGN, c.target, c.truth).cdf(
        1.0
    ),
    "fisher_information": lambda c, cell: jc.fisher_information(c.model, c.truth, DESIGN, **how(cell)),
    "asymptotics.risk_limit": lambda c, cell: jc.asymptotics.risk_limit(c.model, c.prior, c.target),
    "asymptotics.band": lambda c, cell: jc.asymptotics.band(jc.posterior(c.model, c.prior, c.data), [0.5, 1.0]),
    "elicit": elicit,
    "sensitivity": lambda c, cell: jc.sensitivity(c.model, c.prior, c.data, c.target),
    "worth": lambda c, cell: jc.worth(c.model, c.prior),
    "conflict": lambda c, cell: jc.conflict(c.model, c.prior, c.data).p_value,
    "robust_mixture": lambda c, cell: jc.robust_mixture(c.model, c.prior),
    "empirical.gamma": lambda c, cell: jc.empirical.gamma(c.model, fleet(c)).status,
    "empirical.npmle": lambda c, cell: jc.empirical.npmle(c.model, fleet(c)).status,
}


def cells(refused):
    page = (Path(__file__).parents[1] / "docs" / "support.md").read_text()
    lines = re.search(r"^\| Call .*?\n\n", page, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
    (_, *kinds), _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [
        pytest.param(call, kind, cell, id=f"{call}-{kind}")
        for calls, *row in rows
        for call in re.findall(r"`jc\.(.*?)`", calls)
        for kind, cell in zip(kinds, row, strict=True)
        if (cell == "no") == refused
    ]


@pytest.mark.exhaustive
@pytest.mark.parametrize(("call", "kind", "cell"), cells(refused=True))
def test_a_call_marked_no_is_refused(call, kind, cell):
    example = KINDS[kind]()
    with pytest.raises(ValueError, match=r"model|prior|one rate"):
        CALLS[call](example, cell)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxcensor.empirical.CollapseWarning")
@pytest.mark.parametrize(("call", "kind", "cell"), cells(refused=False))
def test_the_other_calls_give_numbers(call, kind, cell):
    numbers = jax.tree.leaves(CALLS[call](KINDS[kind](), cell))
    assert numbers
    assert all(np.isfinite(each).all() for each in numbers)
