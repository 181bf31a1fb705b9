"""Posteriors of two parameters against an independent integration: stored values, and random cases."""

import collections

import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import priors, targets
from tests import random_laws
from tests.assertions import assert_close
from tests.laws.test_misplaced_references import CASES, TRUE_LEVELS

pytestmark = pytest.mark.slow

LEVELS = {"q025": 0.025, "q500": 0.5, "q975": 0.975}
FAMILIES = {"gamma": priors.Gamma, "log_normal": priors.LogNormal}


def batches():
    """Cases that share a compilation go together."""
    found = collections.defaultdict(list)
    for case in CASES:
        prior = case["prior"] if isinstance(case["prior"], str) else "+".join(case["prior"])
        kind = [case["name"]] if case["name"] in ("inspections", "late entry") else []
        found[" ".join([case["law"], prior, *kind])].append(case)
    return found


def posterior(cases):
    model, prior, size = getattr(jc.parametric, cases[0]["law"]), cases[0]["prior"], max(len(x["rows"]) for x in cases)
    rows = [case["rows"] + [[1, 1, 0, 0]] * (size - len(case["rows"])) for case in cases]
    lower, upper, count, entry = np.moveaxis(np.array(rows, float), -1, 0)
    options = {"count": count, "entry": entry if entry.any() else None}
    if cases[0]["name"] == "inspections":
        records = model.summarize_intervals(lower, upper, **options)
    else:
        records = model.summarize(lower, lower == upper, **options)
    if isinstance(prior, dict):
        return jc.posterior(model, {name: FAMILIES[kind](*values) for name, (kind, *values) in prior.items()}, records)
    return jc.posterior(model, {"default": None, "right_haar": priors.RightHaar()}[prior], records)


@pytest.mark.exhaustive_except("weibull default", "weibull shape+rate")
@pytest.mark.parametrize("batch", batches())
def test_every_stored_value(batch):
    post = posterior(cases := batches()[batch])
    for name in sorted({name for case in cases for name in case["expect"]}):
        if name == "log_evidence":
            assert_close(np.exp(post.log_evidence - np.array([x["expect"][name] for x in cases])), 1, 1e-6)
            continue
        marginal = post.marginal(targets.Reliability([x["time"] for x in cases]) if name == "reliability" else name)
        levels = LEVELS | TRUE_LEVELS.get((cases[0]["name"], cases[0]["law"], name), {})
        summary = marginal.summary(list(levels.values()))
        found = dict(zip(levels, summary.quantiles.T, strict=True), mean=summary.mean, std=summary.std)
        for place, case in enumerate(cases):
            for key, value in case["expect"].get(name, {}).items():
                assert_close(found[key][place], value, 1e-6, f"{case['name']}: {name} {key}")


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", random_laws.FAMILIES)
def test_random_cases_are_right(family):
    counts = random_laws.check(family, 8, seed=2)
    assert not counts["wrong"] and counts["right"] >= 6
