"""Every public pure function lowers for CUDA and TPU under strict promotion, with no host callback and no float64."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcensor as jc
from jaxcensor import asymptotics, beliefs, designs, empirical, losses, priors, special, targets, variates
from tests.lowering import assert_lowers

pytestmark = pytest.mark.slow

MODEL, KG, CAUSES, WEIBULL = jc.Exponential(), jc.KoziolGreen(), jc.CompetingRisks(3), jc.parametric.weibull
DESIGN, TIMED = designs.TypeII(9, 4), designs.TypeI(9, 0.5)


def key():
    return jax.random.key(0)


def post(x, prior=None):
    return jc.posterior(MODEL, prior or priors.LogNormal(x, 1.0), jc.Stats(4.0, x))


def conjugate(x):
    return post(x, priors.Gamma(x, 1.0))


def fleet(x):
    return jc.Stats(jnp.arange(5.0), x + jnp.arange(5.0))


def marginal_methods(x):
    life = post(x).marginal("mean_life")
    summaries = (
        life.mean(),
        life.var(),
        life.std(),
        life.status,
        life.mode(),
        life.median(),
        life.interval(),
        life.hpd(),
    )
    return summaries, life.cdf(x), life.sf(x), life.log_prob(x), life.sample(key(), (2,))


def each_loss(x):
    rate = post(x).marginal("rate")
    every = losses.Squared(), losses.Absolute(), losses.Pinball(0.2), losses.Linex(1.0), losses.Entropy(1.0)
    return [(rate.estimate(loss), rate.expected_loss(x, loss), loss(x, 1.0)) for loss in every]


def each_prior(x):
    every = [
        priors.ExponentialScale(x),
        priors.PowerScale(2.0, x, 9.0),
        priors.InverseGaussian(x, 1.0),
        priors.GeneralizedF(5.0, 4.0, x, 0.8),
        priors.Hypergeometric(6.0, 7.0, 8.0, 3.0, x, 1.2),
        priors.Mixture([1.0, 2.0], [priors.Gamma(x, 1.0), priors.InverseGammaScale(2.0, x)]),
        priors.Discrete([1.0, x], [1.0, 1.0]),
        priors.Custom(dist.HalfCauchy(x)),
    ]
    return [(post(x, prior).log_evidence, prior.log_prob(x), prior.sample(key(), (2,))) for prior in every]


def koziol_green(x):
    after = jc.posterior(KG, priors.GammaGamma(x, 1.0, 2.0, 3.0), KG.summarize(x * jnp.ones(3), [1, 0, 1]))
    given = after.conditional("rate", censoring_odds=x).mean()
    return (
        after.marginal("rate").summary([0.1]),
        after.joint_mode(),
        after.covariance(),
        after.sample(key(), (2,)),
        given,
    )


def competing_risks(x):
    data = CAUSES.summarize(x * jnp.ones(3), cause=[0, 2, -1])
    after = jc.posterior(CAUSES, priors.CauseGammas([1.0, 2.0, x], [1.0, 2.0, 3.0], 0.5, max_power=1), data)
    return after.marginal("total_rate").median(), after.log_evidence, after.joint_mode(), after.sample(key(), (2,))


def fits(x):
    found = empirical.npmle(MODEL, fleet(x)), empirical.gamma(MODEL, fleet(x))
    return [fit.prior for fit in found], found[0].estimate()


def normal_limits(x):
    truth = {"rate": x}
    covariances = (
        asymptotics.variance(MODEL, truth, TIMED, "rate"),
        asymptotics.covariance(MODEL, truth, TIMED, ["rate"]),
    )
    process = asymptotics.reliability_process(MODEL, truth, DESIGN, [1.0, 2.0])
    return (
        covariances,
        process,
        asymptotics.interval(MODEL, jc.Stats(4.0, x), "rate"),
        asymptotics.band(conjugate(x), x),
    )


def own_model(x):
    records, params = WEIBULL.summarize(x * jnp.arange(1.0, 4.0)), {"shape": x, "scale": 1.0}
    information = jc.fisher_information(WEIBULL, params, TIMED), jc.observed_information(WEIBULL, params, records)
    return WEIBULL.mle(records), WEIBULL.evaluate("mean_life", params), information


def law_posterior(x, model=WEIBULL, prior=None):
    return jc.posterior(model, prior, model.summarize(x * jnp.arange(1.0, 4.0), [1, 1, 0]))


def law_questions(x):
    after = law_posterior(x, jc.parametric.gamma, {"shape": dist.Uniform(1.0, x), "rate": priors.Gamma(x, 1.0)})
    rate = after.marginal("rate")
    return (
        rate.hpd(),
        rate.mode(),
        rate.cdf(x),
        after.joint_mode(),
        after.sample(key(), (2,)),
        after.predictive().mean(),
    )


def own_law(x):
    after = law_posterior(x, jc.parametric.burr, lambda p: -p["shape"] - p["rate"])
    return after.log_evidence, after.marginal(lambda p: p["shape"] * p["rate"]).median()


def timed_designs(x):
    every = (
        designs.Adaptive([1, 0, 2], x, 2 * x),
        designs.ProgressiveHybrid([1, 0, 2], x, least=1),
        designs.Hybrid(6, 3, x, "last", limit=2 * x),
        designs.FirstFailure([1, 0, 2], 2),
        designs.RandomCensoring(6, dist.Exponential(x)),
        designs.Inspection(6, jnp.stack([x, 2 * x])),
    )
    return [jc.simulate(key(), WEIBULL, {"shape": x, "rate": 1.0}, design, 2) for design in every]


def simulated_risks(x):
    test, simulation = designs.Adaptive([1, 0, 2], x, 2 * x), {"truth": {"rate": x}, "key": key(), "replicates": 50}
    return (
        jc.relative_risk(MODEL, priors.Gamma(x, 1.0), test, estimator=losses.Balanced(0.5), **simulation),
        jc.performance(MODEL, priors.Gamma(x, 1.0), test, **simulation),
    )


def simulated_law(x):
    test, truth = designs.TypeI(6, x), {"shape": x, "scale": 1.0}
    return (
        jc.performance(WEIBULL, None, test, "b10", truth, interval="hpd", key=key(), replicates=50),
        jc.fisher_information(WEIBULL, truth, test, key=key(), replicates=50),
        jc.fisher_information(WEIBULL, truth, designs.Adaptive([1, 0, 2], x)),
    )


def elicited_law(x):
    stated = [beliefs.Quantile(target, p, p * x) for target in ("shape", "lifetime") for p in (0.2, 0.8)]
    return jc.elicit(WEIBULL, {"shape": priors.LogNormal, "b10": priors.LogNormal}, stated)


def comparison(x):
    both = jc.compare(post(x).marginal("rate"), conjugate(x).marginal(targets.Reliability(x)))
    return both.probability, both.ratio.summary([0.1]), both.difference.hpd(), both.difference.sample(key(), (2,))


def law_comparison(x):
    chain = jc.mcmc(key(), MODEL, None, jc.Stats(4.0, x), draws=100).marginal("rate")
    return jc.compare(law_posterior(x).marginal("b10"), chain).probability, jc.compare(chain, chain).probability


def unknown_causes(x):
    data = jc.simulate(key(), CAUSES, {"rate": x * jnp.ones(3)}, designs.UnknownCauses(DESIGN, 1 / x))
    after = jc.posterior(CAUSES, priors.CauseGammas([1.0, 2.0, x], [1.0, 2.0, 3.0]), data)
    return after.marginal("rate").median(), after.log_evidence, after.sample(key(), (2,))


def series(x):
    model = jc.Series([WEIBULL, MODEL])
    after = jc.posterior(model, None, jc.simulate(key(), model, [{"shape": x, "scale": 1.0}, {"rate": x}], DESIGN))
    return after.marginal("b10").summary([0.1]), after.marginal("cause_probability").mean(), after.log_evidence


CALLS = {
    "summarize": lambda x: jc.Weibull(x).summarize(x * jnp.ones(3), [1, 0, 1], entry=x / 2, mask=[1, 1, 0]),
    "posterior": lambda x: (post(x).log_evidence, post(x).status, post(x).joint_mode(), post(x).sample(key(), (2,))),
    "marginal": marginal_methods,
    "losses": each_loss,
    "priors": each_prior,
    "predictive": lambda x: post(x).predictive(5, 2, after=x).summary([0.1]),
    "generalized gamma": lambda x: jc.GeneralizedGamma(x, 2.0).evaluate(targets.Hazard(x), {"rate": x}),
    "estimate": lambda x: jc.estimate(MODEL, priors.BetaPrime(x, 2.0), fleet(x)),
    "koziol_green": koziol_green,
    "competing_risks": competing_risks,
    "unknown causes": unknown_causes,
    "series": series,
    "comparison": comparison,
    "comparison of a law": law_comparison,
    "special": lambda x: (
        [getattr(special, name)(x, 0.3) for name in special.__all__ if name.startswith("gamma")],
        [getattr(special, name)(x, 2.0, 0.3) for name in special.__all__ if name.startswith("beta")],
        (special.log_beta(x, x), special.log_hyp2f1(1.0, 2.0, 3.0, x)),
    ),
    "variates": lambda x: (
        [sampler(key(), x, (3,)) for sampler in (variates.gamma, variates.log_gamma)],
        (variates.beta(key(), x, x, (3,)), variates.binomial(key(), 40.0, 1 / x, (3,))),
    ),
    "bayes_risk": lambda x: jc.bayes_risk(MODEL, priors.LogNormal(x, 1.0), DESIGN),
    "bayes_risk with a time limit": lambda x: jc.relative_risk(MODEL, priors.Gamma(x, 1.0), TIMED, baseline="mode"),
    "bayes_risk by simulation": lambda x: jc.bayes_risk(MODEL, priors.Gamma(x, 1.0), TIMED, key=key(), replicates=500),
    "timed designs": timed_designs,
    "simulated risks": simulated_risks,
    "simulated law": simulated_law,
    "elicited law": elicited_law,
    "performance": lambda x: jc.performance(MODEL, priors.Gamma(x, 1.0), DESIGN, truth={"rate": x}),
    "sampling_distribution": lambda x: jc.sampling_distribution(
        MODEL, priors.Gamma(x, 1), DESIGN, "rate", {"rate": x}
    ).cdf(x),
    "risk limits": lambda x: (
        asymptotics.risk_limit(MODEL, priors.Gamma(x, 1.0), "rate"),
        asymptotics.deficiency(MODEL, priors.Gamma(x, 1.0), "rate", truth=priors.Gamma(3.0, x)),
    ),
    "normal limits": normal_limits,
    "information": lambda x: (
        jc.fisher_information(KG, {"rate": x, "censoring_odds": x}, TIMED),
        post(x, priors.Jeffreys(TIMED)).marginal("rate").mean(),
    ),
    "parametric": own_model,
    "quadrature": lambda x: law_posterior(x).marginal("b10").summary([0.1]),
    "quadrature's other questions": law_questions,
    "quadrature of any law": own_law,
    "intervals": lambda x: jc.estimate(MODEL, None, MODEL.summarize_intervals(x * jnp.ones(2), 2 * x * jnp.ones(2))),
    "mcmc": lambda x: jc.mcmc(key(), MODEL, priors.BetaPrime(x, 2.0), fleet(x)).marginal("rate").interval(),
    "elicit": lambda x: jc.elicit(MODEL, priors.Gamma, [beliefs.Quantile("rate", 0.9, x), beliefs.Mean("rate", 1.0)]),
    "around a prior": lambda x: (
        jc.worth(MODEL, priors.LogNormal(x, 1.0)),
        jc.conflict(MODEL, jc.linear_pool([priors.Gamma(x, 1.0), priors.Gamma(1.0, x)]), fleet(x)),
        jc.robust_mixture(MODEL, priors.Gamma(x, 1.0)),
        jc.sensitivity(MODEL, priors.Gamma(x, 1.0), fleet(x)),
    ),
    "demonstration": lambda x: jc.plan.demonstration(
        MODEL, priors.Gamma(x, 1.0), "mean_life", requirement=x, failures=2
    ),
    "empirical fits": fits,
    "empirical family": lambda x: empirical.parametric(MODEL, priors.LogNormal, fleet(x)).prior,
    "empirical rules": lambda x: (
        empirical.kernel(MODEL, fleet(x).exposure, scale_bounds=(1, 2)).estimate("mean_life", method="binned"),
        empirical.oracle(MODEL, priors.Gamma(x, 1.0)).density(x),
        empirical.regret(key(), MODEL, priors.Gamma(x, 1.0), units=5, method="gamma", replicates=4),
    ),
    "gradient": lambda x: jax.grad(lambda x: post(x).marginal("rate").median())(x),
}


LONG = "quadrature's other questions", "quadrature of any law", "simulated law", "elicited law"
LONG += "unknown causes", "series", "comparison", "comparison of a law"


@pytest.mark.exhaustive_except(*(name for name in CALLS if name not in LONG))
@pytest.mark.parametrize("name", CALLS)
def test_it_lowers(name):
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_lowers(lambda x: jax.tree.leaves(CALLS[name](x)), np.float32(2.5))
