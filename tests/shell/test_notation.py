import math

import pytest

from jaxcensor import designs, losses, priors, targets
from jaxcensor._formats import notation


@pytest.mark.parametrize(
    ("kind", "text", "expected"),
    [
        ("prior", "gamma(2, 1400)", priors.Gamma(2, 1400)),
        ("prior", " Gamma( rate = 1.4e3, SHAPE = 1/2 ) ", priors.Gamma(0.5, 1400)),
        ("prior", "beta-prime(8, 4.2)", priors.BetaPrime(8, 4.2)),
        ("prior", "lognormal(-7, 1e-3)", priors.LogNormal(-7, 0.001)),
        ("prior", "power_scale(-2, 1, inf)", priors.PowerScale(-2, 1, math.inf)),
        ("prior", "jeffreys", priors.Jeffreys()),
        ("target", "Mean-Life", "mean_life"),
        ("target", "B10", targets.LifeQuantile(0.1)),
        ("target", "cause(1, b0.1)", targets.Cause(1, targets.LifeQuantile(0.001))),
        ("target", "cause(1, reliability(500))", targets.Cause(1, targets.Reliability(500))),
        ("target", "cause(0, rate)", targets.Cause(0, "rate")),
        ("design", "type2(n=18, failures=12)", designs.TypeII(18, 12)),
        ("design", "hybrid(10, 5, 2.5, last)", designs.Hybrid(10, 5, 2.5, "last")),
        ("estimator", "mle", "mle"),
        ("estimator", "linex(-0.5)", losses.Linex(-0.5)),
    ],
)
def test_text_is_read_and_written(kind, text, expected):
    assert notation.parse(kind, text) == expected
    assert notation.parse(kind, notation.to_text(expected)) == expected


def test_lists_and_nested_priors():
    mixture = notation.parse("prior", "mixture([0.3, 0.7], [gamma(1, 2), log-normal(0, 1)])")
    assert mixture.weights.tolist() == [0.3, 0.7]
    assert mixture.components == (priors.Gamma(1, 2), priors.LogNormal(0, 1))


def test_a_new_prior_needs_only_its_export(monkeypatch):
    class InverseGaussian(priors.Prior):
        mean: float
        shape: float

    monkeypatch.setattr(priors, "InverseGaussian", InverseGaussian, raising=False)
    monkeypatch.setattr(priors, "__all__", [*priors.__all__, "InverseGaussian"])
    assert notation.parse("prior", "inverse-gaussian(1, shape=2)") == InverseGaussian(1, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gamma(2)", "needs a value for rate"),
        ("gamma(1, 2, 3)", "at most 2"),
        ("gamma(1, shap=2)", "Did you mean shape"),
        ("gamma(1, shape=2)", "twice"),
        ("gamma(two, 1)", "must be a number"),
        ("gamma(rate, 1)", "must be a number"),
        ("gamma(None, 1)", "must be a number"),
        ("gamma(1, 2", "expected a name"),
        ("", "expected a name"),
        ("prior", "unknown prior"),
        ("gamma(1/0, 1)", "a value must be"),
        ("gamma(9**9**9, 1)", "a value must be"),
        ("gamma(print(1), 1)", "unknown name"),
        ("__import__('os').getcwd()", "expected a name"),
        ("gamma(" + "[" * 500, "expected a name"),
    ],
)
def test_other_text_is_refused_and_not_run(text, message):
    with pytest.raises(ValueError, match=message):
        notation.parse("prior", text)
