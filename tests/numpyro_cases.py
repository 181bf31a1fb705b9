"""Every continuous distribution of one number that NumPyro exports, as a function of a parameter ``x`` near 1.

Beside each stand its density and its support from SciPy, or from its formula.
"""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions import transforms as maps
from scipy import integrate, special, stats

Transformed = dist.TransformedDistribution


class LogScaleDistribution(NamedTuple):
    pdf: object
    edges: tuple  # The ends of the support, and the jumps and peaks between them.

    def integral(self, function, upper=np.inf):
        """Of the density times a function, by QUADPACK."""
        low, high = self.edges[0], min(self.edges[-1], upper)
        cuts = np.unique(np.clip([*self.edges, *np.geomspace(1e-3, 1e2, 11)], low, high))
        piece = lambda a, b: integrate.quad(lambda x: self.pdf(x) * function(x), a, b, epsabs=1e-15, epsrel=1e-11)[0]
        return sum(map(piece, cuts[:-1], cuts[1:]))


def of(frozen, low=-np.inf, high=np.inf):
    ends = np.clip(frozen.support(), low, high)
    return LogScaleDistribution(lambda x: frozen.pdf(x) / np.diff(frozen.cdf(ends))[0], (ends[0], ends[1]))


def mixed(weights, *laws):
    inside = lambda law, x: (x >= law.edges[0]) & (x <= law.edges[-1])
    pdf = lambda x: sum(w * np.where(inside(law, x), law.pdf(x), 0) for w, law in zip(weights, laws, strict=True))
    return LogScaleDistribution(pdf, tuple(np.unique([edge for law in laws for edge in law.edges])))


def exp_of(law):
    return LogScaleDistribution(lambda x: law.pdf(np.log(x)) / x, tuple(np.exp(law.edges)))


def pair(first, second):
    return np.stack(np.broadcast_arrays(first, second), -1) * 1.0


def shares(x):
    return dist.Categorical(probs=pair(x, 2) / pair(x + 2, x + 2))


def _polya_gamma(x):
    """The first seven terms of its series, as NumPyro defines it."""
    odd = 2 * np.arange(7) + 1.0
    terms = (-1) ** np.arange(7) * odd * np.exp(-0.125 * odd**2 / np.asarray(x)[..., None])
    return terms.sum(-1) / np.sqrt(2 * np.pi * x**3)


def _relaxed(t, logit):
    return LogScaleDistribution(
        lambda x: stats.logistic(logit / t, 1 / t).pdf(special.logit(x)) / (x * (1 - x)), (0, 1)
    )


FIXED = dist.Categorical(probs=np.array([0.25, 0.75]))

# Those with no negative values.
POSITIVE = {
    "Beta": (lambda x: dist.Beta(2 * x, 3.0), lambda x: of(stats.beta(2 * x, 3))),
    "BetaProportion": (lambda x: dist.BetaProportion(0.4, 5 * x), lambda x: of(stats.beta(2 * x, 3 * x))),
    "Chi2": (lambda x: dist.Chi2(3 * x), lambda x: of(stats.chi2(3 * x))),
    "Dagum": (lambda x: dist.Dagum(2.0, 3.0, x), lambda x: of(stats.burr(3, 2, scale=x))),
    "DoublyTruncatedPowerLaw": (
        lambda x: dist.DoublyTruncatedPowerLaw(-2.5, x / 2, 4.0),
        lambda x: of(stats.pareto(1.5, scale=x / 2), high=4),
    ),
    "Exponential": (dist.Exponential, lambda x: of(stats.expon(scale=1 / x))),
    "FoldedDistribution": (
        lambda x: dist.FoldedDistribution(dist.Normal(x, 0.5)),
        lambda x: of(stats.foldnorm(2 * x, scale=0.5)),
    ),
    "Gamma": (lambda x: dist.Gamma(2.5, x), lambda x: of(stats.gamma(2.5, scale=1 / x))),
    "Gompertz": (lambda x: dist.Gompertz(0.5, x), lambda x: of(stats.gompertz(0.5, scale=1 / x))),
    "HalfCauchy": (dist.HalfCauchy, lambda x: of(stats.halfcauchy(scale=x))),
    "HalfNormal": (dist.HalfNormal, lambda x: of(stats.halfnorm(scale=x))),
    "InverseGamma": (lambda x: dist.InverseGamma(2.5, x), lambda x: of(stats.invgamma(2.5, scale=x))),
    "Kumaraswamy": (
        lambda x: dist.Kumaraswamy(2 * x, 3.0),
        lambda x: LogScaleDistribution(lambda y: 6 * x * y ** (2 * x - 1) * (1 - y ** (2 * x)) ** 2, (0, 1)),
    ),
    "LeftTruncatedDistribution": (
        lambda x: dist.TruncatedNormal(1.0, 2.0, low=x / 2),
        lambda x: of(stats.norm(1, 2), x / 2),
    ),
    "LeftTruncatedGamma": (
        lambda x: dist.TruncatedGamma(2.5, 1.0, low=x / 2),
        lambda x: of(stats.gamma(2.5), x / 2),
    ),
    "Levy": (lambda x: dist.Levy(x / 2, 1.0), lambda x: of(stats.levy(x / 2))),
    "LogNormal": (lambda x: dist.LogNormal(0.0, x), lambda x: of(stats.lognorm(x))),
    "LogUniform": (lambda x: dist.LogUniform(x, 2.0), lambda x: of(stats.loguniform(x, 2))),
    "LowerTruncatedPowerLaw": (
        lambda x: dist.LowerTruncatedPowerLaw(-2.5, x),
        lambda x: of(stats.pareto(1.5, scale=x)),
    ),
    "MaskedDistribution": (
        lambda x: dist.MaskedDistribution(dist.Uniform(x, 4.0), True),
        lambda x: of(stats.uniform(x, 4 - x)),
    ),
    "Independent": (
        lambda x: dist.Independent(dist.Uniform(x, 4.0), 0),
        lambda x: of(stats.uniform(x, 4 - x)),
    ),
    "Pareto": (lambda x: dist.Pareto(x, 2.5), lambda x: of(stats.pareto(2.5, scale=x))),
    "RelaxedBernoulliLogits": (lambda x: dist.RelaxedBernoulli(3 * x, logits=0.5), lambda x: _relaxed(3 * x, 0.5)),
    "RightTruncatedGamma": (
        lambda x: dist.TruncatedGamma(2.5, 1.0, high=3 * x),
        lambda x: of(stats.gamma(2.5), high=3 * x),
    ),
    "TruncatedPolyaGamma": (
        lambda x: dist.TruncatedPolyaGamma(),
        lambda x: LogScaleDistribution(_polya_gamma, (0, 2.5)),
    ),
    "TwoSidedTruncatedDistribution": (
        lambda x: dist.TruncatedDistribution(dist.Laplace(2.0, 1.0), low=x / 2, high=4.0),
        lambda x: mixed([1], of(stats.laplace(2), x / 2, 4))._replace(edges=(x / 2, 2, 4)),
    ),
    "TwoSidedTruncatedGamma": (
        lambda x: dist.TruncatedGamma(2.5, 1.0, low=x / 2, high=4.0),
        lambda x: of(stats.gamma(2.5), x / 2, 4),
    ),
    "Uniform": (lambda x: dist.Uniform(x, 4.0), lambda x: of(stats.uniform(x, 4 - x))),
    "Weibull": (lambda x: dist.Weibull(x, 2.5), lambda x: of(stats.weibull_min(2.5, scale=x))),
    "ExpandedDistribution": (
        lambda x: dist.ExpandedDistribution(dist.Uniform(x, 4.0), np.shape(x)),
        lambda x: of(stats.uniform(x, 4 - x)),
    ),
    "TransformedDistribution": (
        lambda x: Transformed(dist.Uniform(np.log(x), np.log(2)), maps.ExpTransform()),
        lambda x: of(stats.loguniform(x, 2)),
    ),
    "TransformedDistribution, falling": (
        lambda x: Transformed(dist.Beta(2.0, 3.0), maps.AffineTransform(4.0, -2 * x)),
        lambda x: of(stats.beta(3, 2, 4 - 2 * x, 2 * x)),
    ),
    "TransformedDistribution, shifted": (
        lambda x: Transformed(dist.Exponential(2.0), maps.AffineTransform(x, 1.0)),
        lambda x: of(stats.expon(x, 0.5)),
    ),
    "TransformedDistribution, composed and inverted": (
        lambda x: Transformed(
            dist.Uniform(x, 4.0), maps.ComposeTransform([maps.AffineTransform(0.0, 2.0), maps.PowerTransform(-1.0)]).inv
        ),
        lambda x: LogScaleDistribution(lambda y: 1 / (2 * y**2 * (4 - x)), (1 / 8, 1 / (2 * x))),
    ),
    "TransformedDistribution, to a probability": (
        lambda x: Transformed(dist.Logistic(0.5 / (3 * x), 1 / (3 * x)), maps.SigmoidTransform()),
        lambda x: _relaxed(3 * x, 0.5),
    ),
    "MixtureSameFamily": (
        lambda x: dist.MixtureSameFamily(FIXED, dist.Gamma(pair(2, 30 * x), 8.0)),
        lambda x: mixed([0.25, 0.75], of(stats.gamma(2, scale=1 / 8)), of(stats.gamma(30 * x, scale=1 / 8))),
    ),
    "MixtureSameFamily, by weight": (
        lambda x: dist.MixtureSameFamily(shares(x), dist.Gamma(pair(2, 30), 8.0)),
        lambda x: mixed(pair(x, 2) / (x + 2), of(stats.gamma(2, scale=1 / 8)), of(stats.gamma(30, scale=1 / 8))),
    ),
    "MixtureSameFamily, under a transform": (
        lambda x: Transformed(dist.MixtureSameFamily(FIXED, dist.Normal(pair(-x, x), 0.05)), maps.ExpTransform()),
        lambda x: exp_of(mixed([0.25, 0.75], *(of(stats.norm(at, 0.05), at - 1, at + 1) for at in (-x, x))))._replace(
            edges=(0, np.exp(-x), np.exp(x), np.inf)
        ),
    ),
    "MixtureSameFamily, of transformed ones": (
        lambda x: dist.MixtureSameFamily(
            FIXED, Transformed(dist.Uniform(pair(-x, x), pair(0, 2)), maps.ExpTransform())
        ),
        lambda x: exp_of(mixed([0.25, 0.75], of(stats.uniform(-x, x)), of(stats.uniform(x, 2 - x)))),
    ),
    "MixtureGeneral": (
        lambda x: dist.MixtureGeneral(shares(x), [dist.Uniform(0.5, x), dist.Uniform(2.0, 4.0)]),
        lambda x: mixed(pair(x, 2) / (x + 2), of(stats.uniform(0.5, x - 0.5)), of(stats.uniform(2, 2))),
    ),
}

# Those with negative values, which suit a real parameter, or the log of a positive one.
REAL = {
    "AsymmetricLaplace": (
        lambda x: dist.AsymmetricLaplace(0.0, x, 1.5),
        lambda x: of(stats.laplace_asymmetric(1.5, scale=x)),
    ),
    "AsymmetricLaplaceQuantile": (
        lambda x: dist.AsymmetricLaplaceQuantile(0.0, x / 4, 0.2),
        lambda x: of(stats.laplace_asymmetric(0.5, scale=x / 1.6)),
    ),
    "Cauchy": (lambda x: dist.Cauchy(0.0, x), lambda x: of(stats.cauchy(0, x))),
    "Gumbel": (lambda x: dist.Gumbel(0.0, x), lambda x: of(stats.gumbel_r(0, x))),
    "Laplace": (lambda x: dist.Laplace(0.0, x), lambda x: of(stats.laplace(0, x))),
    "Logistic": (lambda x: dist.Logistic(0.0, x), lambda x: of(stats.logistic(0, x))),
    "Normal": (lambda x: dist.Normal(0.0, x), lambda x: of(stats.norm(0, x))),
    "RightTruncatedDistribution": (lambda x: dist.TruncatedNormal(high=x), lambda x: of(stats.norm(), high=x)),
    "SoftLaplace": (lambda x: dist.SoftLaplace(0.0, x), lambda x: of(stats.hypsecant(0, x))),
    "StudentT": (lambda x: dist.StudentT(4 * x), lambda x: of(stats.t(4 * x))),
    "VonMises": (lambda x: dist.VonMises(0.0, x), lambda x: of(stats.vonmises_line(x))),
}

# Those whose `log_prob` is no density. The key starts with the name that the refusal must give.
REFUSED = {
    "Delta": dist.Delta,
    "HurdleGamma": lambda x: dist.HurdleGamma(0.3, 2.0, x),
    "HurdleLogNormal": lambda x: dist.HurdleLogNormal(0.3, 0.0, x),
    "HurdleLogits": lambda x: dist.HurdleLogits(dist.Gamma(2.0, x), 0.3),
    "HurdleProbs": lambda x: dist.HurdleProbs(dist.Gamma(2.0, x), 0.3),
    "ZeroInflatedProbs": lambda x: dist.ZeroInflatedDistribution(dist.Poisson(x), gate=0.3),
    "LeftCensoredDistribution": lambda x: dist.LeftCensoredDistribution(dist.Exponential(x), True),
    "RightCensoredDistribution": lambda x: dist.RightCensoredDistribution(dist.Exponential(x), True),
    "IntervalCensoredDistribution": lambda x: dist.IntervalCensoredDistribution(dist.Exponential(x), False, False),
    "Unit": dist.Unit,
    "Poisson": dist.Poisson,
    "Poisson, transformed": lambda x: Transformed(dist.Poisson(x), maps.ExpTransform()),
    "Delta, in a mixture": lambda x: dist.MixtureGeneral(
        FIXED, [dist.Gamma(2.0, x), dist.Delta(1.0)], support=constraints.positive
    ),
    "FoldedDistribution, bounded": lambda x: dist.FoldedDistribution(dist.Uniform(-1.0, 2 * x)),
    "MaskedDistribution, in part": lambda x: dist.Gamma(2.0, x).mask(np.asarray(x) > 1),
    "TransformedDistribution, folding": lambda x: Transformed(dist.Normal(x, 1.0), maps.AbsTransform()),
    "TransformedDistribution, outside its domain": lambda x: Transformed(dist.Normal(x), maps.PowerTransform(2.0)),
}
