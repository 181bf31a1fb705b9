"""Beliefs computed from random priors are met again, at any time scale."""

import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor import beliefs, priors, targets
from tests.assertions import assert_allclose

COUNT = 100


def shapes(rng, *axes):
    return np.exp(rng.uniform(np.log(0.5), np.log(30), (COUNT, *axes)))


def scales(rng):
    return 10 ** rng.uniform(-9, 9, COUNT)


def inverse_gaussian(rng):
    mean = scales(rng)
    return priors.InverseGaussian(mean, mean * shapes(rng))


def power_scale(rng):
    lower = scales(rng)
    return priors.PowerScale(rng.uniform(-2, 4, COUNT), lower, lower * (1 + shapes(rng)))


def generalized_f(rng):
    p, m = shapes(rng), rng.uniform(0.6, 3, COUNT)
    return priors.GeneralizedF(p, np.maximum(p / m - p, 0) + shapes(rng), scales(rng), m)


def cause_gammas(rng):
    return priors.CauseGammas(shapes(rng, 2), scales(rng)[:, None] * shapes(rng, 2))


def two_gammas(rng):
    weight, scale, first, second = rng.uniform(0.1, 0.9, COUNT), scales(rng), shapes(rng), shapes(rng)
    parts = [priors.Gamma(first, first * scale), priors.Gamma(second, second * scale * (1 + shapes(rng)))]
    return priors.Mixture(np.stack([weight, 1 - weight], -1), parts)


ONE, KG, CAUSES = jc.Exponential(), jc.KoziolGreen(), jc.CompetingRisks(2)
EACH_CAUSE = [targets.Cause(j, "rate") for j in range(2)]
FAMILIES = {
    "Gamma": (ONE, ["mean_life"], 3, lambda rng: priors.Gamma(shapes(rng), scales(rng))),
    "InverseGammaScale": (ONE, ["rate"], 2, lambda rng: priors.InverseGammaScale(shapes(rng), scales(rng))),
    "LogNormal": (ONE, ["mean_life"], 3, lambda rng: priors.LogNormal(np.log(scales(rng)), shapes(rng) / 10)),
    "InverseGaussian": (ONE, ["rate"], 3, inverse_gaussian),
    "ExponentialScale": (ONE, ["mean_life"], 2, lambda rng: priors.ExponentialScale(scales(rng))),
    "PowerScale": (ONE, ["mean_life"], 3, power_scale),
    "BetaPrime": (jc.Rayleigh(), ["mean_life"], 3, lambda rng: priors.BetaPrime(shapes(rng), shapes(rng))),
    "F": (jc.Rayleigh(), ["rate"], 3, lambda rng: priors.F(shapes(rng), shapes(rng))),
    "CompoundGamma": (ONE, ["rate"], 3, lambda rng: priors.CompoundGamma(shapes(rng), shapes(rng), scales(rng))),
    "GeneralizedF": (ONE, ["rate"], 5, generalized_f),
    "KoziolGreenConjugate": (
        KG,
        ["rate", "censoring_odds"],
        2,
        lambda rng: priors.KoziolGreenConjugate(scales(rng), shapes(rng), shapes(rng)),
    ),
    "GammaGamma": (
        KG,
        ["mean_life", "censoring_odds"],
        2,
        lambda rng: priors.GammaGamma(shapes(rng), scales(rng), shapes(rng), shapes(rng)),
    ),
    "GammaBeta": (
        KG,
        ["mean_life", "failure_probability"],
        2,
        lambda rng: priors.GammaBeta(shapes(rng), scales(rng), shapes(rng), shapes(rng)),
    ),
    "GammaDirichlet": (CAUSES, EACH_CAUSE, 2, lambda rng: priors.GammaDirichlet(shapes(rng, 2), scales(rng))),
    "CauseGammas": (CAUSES, EACH_CAUSE, 2, cause_gammas),
    "Mixture": (ONE, ["rate"], 5, two_gammas),
}
TEMPLATES = {"Mixture": priors.Mixture([1.0, 1.0], [priors.Gamma(1.0, 1.0)] * 2)}


def test_no_family_is_left_out_by_accident():
    # The hypergeometric prior is too slow for 100 full fits, and has a smaller test below.
    others = {"Prior", "RatePrior", "Jeffreys", "RightHaar", "Custom", "Discrete", "Hypergeometric"}
    assert set(priors.__all__) - set(FAMILIES) == others


@pytest.mark.exhaustive_except("Gamma")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "Gamma")) for name in FAMILIES]
)
def test_beliefs_from_random_priors_are_met_again(name):
    model, subjects, count, draw = FAMILIES[name]
    truth, levels = draw(np.random.default_rng(7)), np.linspace(0.05, 0.95, count)
    quantiles = lambda prior, target: np.transpose(
        jc.posterior(model, prior).marginal(target).summary(levels).quantiles
    )
    values = [quantiles(truth, target) for target in subjects]
    stated = [
        beliefs.Quantile(target, p, value)
        for target, row in zip(subjects, values, strict=True)
        for p, value in zip(levels, row, strict=True)
    ]
    fit = jc.elicit(model, TEMPLATES.get(name, type(truth)), stated)
    met = np.isin(fit.status, [jc.Status.OK, jc.Status.UNDETERMINED])
    assert met.mean() >= 0.99
    assert (fit.status[~met] == jc.Status.BELIEFS_NOT_MET).all()
    assert np.abs(fit.achieved - fit.asked)[met].max() < 1e-6
    for target, row in zip(subjects, values, strict=True):
        assert_allclose(quantiles(fit.prior, target)[:, met], row[:, met], rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_hypergeometric_prior_is_recovered_with_its_shapes_held():
    held, levels = {"alpha": 4.0, "gamma": 9.0, "delta": 6.5}, [0.05, 0.5, 0.95]
    free = {"p": np.array([2.0, 3.5]), "b": np.array([1e-7, 3e5]), "m": np.array([0.8, 2.0])}
    values = jc.posterior(ONE, priors.Hypergeometric(**held, **free)).marginal("rate").summary(levels).quantiles
    stated = [beliefs.Quantile("rate", p, value) for p, value in zip(levels, np.transpose(values), strict=True)]
    fit = jc.elicit(ONE, priors.Hypergeometric, stated, fixed=held)
    assert (fit.status == jc.Status.OK).all()
    for name, truth in free.items():
        assert_allclose(getattr(fit.prior, name), truth, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "fixed"),
    [
        (TEMPLATES["Mixture"], {"components": [priors.Gamma(2.0, 2.0), priors.Gamma(2.0, 1.0)]}),
        (priors.Discrete([1.0, 1.0], [5.0, 5.0]), {"atoms": [1.0, 2.0]}),
    ],
)
def test_one_belief_determines_two_weights(family, fixed):
    fit = jc.elicit(ONE, family, [beliefs.Mean("rate", 1.25)], fixed=fixed)
    assert fit.status == jc.Status.OK
    assert_allclose(fit.prior.weights, [0.75, 0.25], rtol=1e-9)
