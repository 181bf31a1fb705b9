"""Saved priors, and the coordinates of a family."""

import json
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcensor as jc
from jaxcensor import priors
from jaxcensor._models.reparameterization import Reparameterization
from tests.assertions import assert_allclose

SAMPLE = Path(__file__).parents[1] / "formats" / "prior_v1.json"
PARAMETRIC = [
    getattr(priors, name)
    for name in priors.__all__
    if name not in ("Prior", "RatePrior", "Jeffreys", "RightHaar", "Custom", "Mixture")
]


def member(family):
    chart = Reparameterization.of(family, length=3)
    z = np.random.default_rng(1).normal(size=chart.size)
    return chart.prior(z), z


def assert_survives(prior, path):
    jc.save_prior(prior, path)
    loaded = jc.load_prior(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(prior)
    jax.tree.map(np.testing.assert_array_equal, loaded, prior)


@pytest.mark.parametrize("family", PARAMETRIC)
def test_any_coordinates_give_a_proper_prior_and_are_read_back(family):
    prior, z = member(family)
    assert prior.check() and prior.is_proper()
    assert_allclose(Reparameterization.of(prior).coordinates(), z, atol=1e-12)


@pytest.mark.parametrize("family", PARAMETRIC)
def test_every_family_keeps_every_digit(family, tmp_path):
    assert_survives(member(family)[0], tmp_path / "prior.json")


def test_batches_nests_and_options_survive(tmp_path):
    inner = priors.Mixture([1.0, 2.0], [priors.Gamma([[1.0], [2.0]], [3.0, 4.0]), priors.PowerScale(2.0, 1.0)])
    nested = priors.Mixture([0.5, 0.5], [inner, priors.F(1.0, 2.0)])
    for prior in (
        priors.Jeffreys(),
        priors.RightHaar(),
        nested,
        priors.CauseGammas([1.0, 2.0], [3.0, 4.0], 12.5, max_power=20),
    ):
        assert_survives(prior, tmp_path / "prior.json")


def test_the_first_version_opens():
    prior = jc.load_prior(SAMPLE)
    assert prior.weights.tolist() == [0.9, 0.1]
    assert prior.components == (priors.Gamma(2.863055, 1522.5056), priors.PowerScale(2.5, 10, np.inf))


def test_the_second_version_opens():
    prior = jc.load_prior(SAMPLE.with_name("prior_v2.json"))
    assert prior["b10"] == priors.LogNormal(9.5, 1.0)
    assert (prior["shape"].base_dist.loc, prior["shape"].base_dist.scale, prior["shape"].low) == (2, 0.5, 1)


def test_dictionaries_survive(tmp_path):
    bounded = dist.Uniform(1.0, 4.0), dist.TruncatedNormal(2.0, 0.5, low=1.0, high=3.0), dist.LogUniform(1.0, 4.0)
    others = dist.Gamma(2.0, 3.0), dist.InverseGamma(2.0, 3.0), dist.Pareto(1.0, 3.0), dist.Weibull(2.0, 3.0)
    for part in (*bounded, *others, dist.HalfCauchy(2.0), dist.LogNormal(np.array([0.1, 0.2]), 0.3)):
        jc.save_prior({"shape": part, "b10": priors.Gamma(2.0, [1.0, 3.0])}, tmp_path / "prior.json")
        loaded = jc.load_prior(tmp_path / "prior.json")
        assert type(loaded["shape"]) is type(part) and loaded["b10"].rate.tolist() == [1, 3]
        assert_allclose(loaded["shape"].log_prob(2.2), part.log_prob(2.2), rtol=1e-15)


def test_what_cannot_be_read_back_is_not_written(tmp_path):
    class Homemade(priors.Gamma):
        pass

    path = tmp_path / "prior.json"
    custom = priors.Mixture([1, 1], [priors.Gamma(1, 1), priors.Custom(dist.Weibull(600.0, 2.0))])
    for prior, message in ((custom, "Custom prior cannot"), (Homemade(1, 1), "Homemade"), (priors.F(-1, 1), "p must")):
        with pytest.raises(ValueError, match=message):
            jc.save_prior(prior, path)
    assert not path.exists()


def gamma(**parameters):
    return {"prior": {"family": "Gamma", "parameters": parameters}}


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": 3}, "version 3.*upgrade"),
        ({"version": "1"}, "whole number"),
        ({"format": "other"}, "not a saved prior"),
        ({"prior": [1]}, "must be an object"),
        ({"prior": {"family": "Gama", "parameters": {}}}, "Did you mean gamma"),
        ({"prior": {"family": "Custom", "parameters": {"distribution": 1}}}, "NumPyro"),
        ({"prior": {"family": "Mixture", "parameters": {"weights": [1], "components": [1]}}}, "list of priors"),
        ({"prior": {"dictionary": {"a": {"numpyro": "Delta", "parameters": {}}}}}, "unknown NumPyro"),
        ({"prior": {"dictionary": {"a": {"numpyro": "Normal", "parameters": {"loc": 1}}}}}, "loc and scale"),
        (gamma(shape=1), "needs a value for rate"),
        (gamma(shape=1, rate=1, scale=1), "scale"),
        (gamma(shape=-1, rate=1), "shape must be at least 0"),
        (gamma(shape=True, rate=1), "shape must be a number"),
        (gamma(shape=[[1], [1, 2]], rate=1), "rows of one length"),
        (gamma(shape=float("nan"), rate=1), "finite"),
    ],
)
def test_a_bad_file_is_named(change, message, tmp_path):
    (path := tmp_path / "bad.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=rf"bad\.json.*{message}"):
        jc.load_prior(path)


@pytest.mark.parametrize("content", [b"", b"{", b"\xff\x00\xfe", b"[" * 100_000], ids=len)
def test_a_file_that_is_not_json_is_named(content, tmp_path):
    (path := tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(ValueError, match="not valid JSON"):
        jc.load_prior(path)
