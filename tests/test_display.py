"""Results print something short that a person can read, whatever their leaves hold, and printing compiles nothing."""

import contextlib
import html
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcensor as jc
from jaxcensor import designs, priors, targets
from jaxcensor._analyses.mcmc.draws import Draws
from jaxcensor._analyses.sweep.long_table import LongTable, Outline
from jaxcensor._analyses.sweep.result import result_of
from jaxcensor._core.targets import Named
from jaxcensor._models.general_priors import resolve_prior
from jaxcensor._models.koziol_green import Given, KoziolGreenPosterior
from jaxcensor._models.series.posterior import SeriesPosterior

EXPONENTIAL, WEIBULL, GAMMA = jc.Exponential(), jc.parametric.weibull, priors.Gamma(2, 1400)
SERIES = jc.Series([WEIBULL, EXPONENTIAL])
OWN_LAW = jc.Parametric(log_survival=lambda p, t: -p["rate"] * t, parameters={"rate": "positive"})
TIME, EVENT = np.array([3.0, 5.0, 8.0]), np.array([1, 1, 0])


class OwnModel(jc.Model):
    domains = types.MappingProxyType({"rate": "positive"})

    def log_likelihood(self, params, data):
        return -params["rate"]


def flat(params):
    return 0.0


def held(model, prior, data=None, kind=jc.Posterior):
    """What ``posterior`` returns, without the check of propriety, which would compile."""
    prior = prior if isinstance(prior, priors.Prior) and model is not SERIES else resolve_prior(model, prior)
    return kind(model, prior, model.validate_data(data))


def estimate(shape, quantiles=0):
    values = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    return jc.Estimate(values, values / 3, values / 7, values * 7, np.zeros(shape, int), np.ones((quantiles, *shape)))


def swept(priors, replicates=None):
    labels = [{"n": [10, 20]}, {"rate": [2.5]}, priors, {"target": ["rate"]}, {"measure": ["bias", "mse"]}]
    size = 4 * len(priors["prior"])
    numbers = {"value": np.arange(size) / 7, "mcse": np.full(size, 0.012 * bool(replicates)), "used": np.ones(size)}
    outline = Outline((2, 1, size // 4, 1, 2), labels, [True] * 2, [True] * 2)
    return result_of(LongTable(outline, numbers | {"note": np.full(size, "", object)}, replicates))


@contextlib.contextmanager
def compilations():
    events = []
    listener = lambda event, *_, **__: events.append(event) if re.search("mlir|backend_compile", event) else None
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def shown(result):
    """Its text, after the checks that every printout must pass."""
    with compilations() as events:
        text, page = repr(result), result._repr_html_()
    assert not events
    assert len(text.splitlines()) <= 20 and max(map(len, text.splitlines())) <= 100
    assert not re.search(r"0x|\b_[A-Z]|Array\(|Tracer", text + page)
    assert set(re.findall(r"</?(\w+)", page)) <= {"div", "strong", "table", "tr", "th", "td", "p"}
    assert text.splitlines()[0] in html.unescape(page)
    return text


def fact(result, label):
    return " ".join(re.search(rf"^  {label} +(.*(\n {{4}}.*)*)", shown(result), re.MULTILINE)[1].split())


def test_a_compilation_would_be_seen():
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events


def test_a_posterior_and_its_marginal():
    post = jc.posterior(EXPONENTIAL, GAMMA, jc.Stats(2, 1909))
    inputs = ["Exponential()", "Gamma(shape=2, rate=1400)", "2 failures, exposure 1909", "()"]
    assert [fact(post, label) for label in ("model", "prior", "data", "batch")] == inputs
    assert str(post) == shown(post) and ".marginal(target)" in str(post)
    life = post.marginal("mean_life")
    assert [fact(life, label) for label in ("target", "model", "prior", "data", "batch")] == ["'mean_life'", *inputs]
    assert shown(life).startswith("Marginal of a posterior\n")
    assert shown(post.predictive(5)).startswith("Marginal of a prediction from a posterior\n")


PRIORS = {
    "default": (EXPONENTIAL, None, "Jeffreys(), the default"),
    "default of causes": (jc.CompetingRisks(2), None, "Jeffreys(), the default"),
    "default of a law": (WEIBULL, None, "the default (flat in log scale, standard normal in log shape)"),
    "design": (EXPONENTIAL, priors.Jeffreys(designs.Complete(5)), "Jeffreys(Complete(n=5))"),
    "batch": (EXPONENTIAL, priors.Gamma(np.arange(1, 100), [1.5]), "Gamma(shape=<1 to 99, shape (99,)>, rate=[1.5])"),
    "function": (WEIBULL, flat, "<function flat>"),
    "dictionary": (
        WEIBULL,
        {"shape": GAMMA, "b10": dist.HalfNormal(2.0)},
        "{'shape': Gamma(shape=2, rate=1400), 'b10': dist.HalfNormal(scale=2)}",
    ),
    "numpyro": (
        EXPONENTIAL,
        priors.Custom(dist.HalfNormal(2.0), "mean_life"),
        "Custom(distribution=dist.HalfNormal(scale=2), on='mean_life')",
    ),
    "series": (SERIES, [priors.RightHaar(), GAMMA], "[RightHaar(), Gamma(shape=2, rate=1400)]"),
    "default of a series": (SERIES, None, "[default, Jeffreys()]"),
}


@pytest.mark.parametrize(("model", "prior", "text"), PRIORS.values(), ids=PRIORS)
def test_a_prior_prints_as_it_was_written(model, prior, text):
    assert fact(post := held(model, prior), "prior") == text
    assert fact(post, "data") == "none, so this is the prior"


def test_models_and_their_data_in_words():
    cases = [
        (held(jc.Weibull(1.5), GAMMA, jc.Stats([0, 4], [8.0, 9.5])), "0 to 4 failures, exposure 8 to 9.5"),
        (held(jc.KoziolGreen(), None, jc.Stats(1, 2.5, 9), KoziolGreenPosterior), "9 units, 1 failure, exposure 2.5"),
        (held(jc.CompetingRisks(2), None, jc.Stats([1, 2], 9.0)), "failures by cause [1, 2], exposure 9"),
        (held(WEIBULL, None, WEIBULL.summarize(TIME, EVENT)), "3 units, 2 failures, 1 censored"),
        (
            held(OWN_LAW, flat, OWN_LAW.summarize_intervals([1.0, 2.0], [1.0, 4.0])),
            "2 units, 2 failures (1 known only to an interval), 0 censored",
        ),
        (
            held(SERIES, None, SERIES.summarize(TIME, EVENT, [0, 1, -1]), SeriesPosterior),
            "cause 0: 3 units, 1 failure, 2 censored; cause 1: 1 failure, exposure 16",
        ),
        (held(OwnModel(), flat, {"<b>": (np.arange(2), None)}), "{'<b>': [[0, 1], None]}"),
    ]
    assert [fact(post, "data") for post, _ in cases] == [text for _, text in cases]
    assert [fact(cases[place][0], "model") for place in (0, 4, 5, 6)] == [
        "Weibull(shape=1.5)",
        "Parametric(rate)",
        "Series(laws=[parametric.weibull, Exponential()])",
        "OwnModel()",
    ]


def test_marginals_of_each_source():
    post = held(jc.CompetingRisks(2), None, jc.Stats(np.ones((3, 2)), 9.0))
    assert fact(post, "batch") == "(3,)" and fact(post.marginal("rate"), "batch") == "(3, 2)"
    assert fact(post.marginal(targets.Cause(1, "rate")), "target") == "Cause(j=1, target='rate')"
    given = jc.Marginal(held(jc.KoziolGreen(), None), Given(Named("rate"), 0.5, "censoring_odds"))
    assert fact(given, "target") == "'rate' given censoring_odds=0.5"
    drawn = jc.Marginal(Draws(WEIBULL, None, jax.random.key(0), 0, np.ones((4, 50, 2))), Named("shape"))
    assert shown(drawn).startswith("Marginal of MCMC chains\n") and fact(drawn, "draws") == "4 chains of 50 draws"
    comparison = jc.compare(held(EXPONENTIAL, GAMMA, jc.Stats([1, 2], 3.0)).marginal("rate"), drawn)
    assert fact(comparison, "first").endswith("data 1 to 2 failures, exposure 3")
    assert fact(comparison, "batch") == "(2,)" and fact(comparison.ratio, "target") == "first / second"
    assert "unknown" not in shown(jc.compare(comparison.difference, comparison.ratio))


def test_an_estimate_is_a_table_that_is_cut_in_the_middle():
    assert shown(estimate(())).splitlines() == [
        "Estimate",
        "mean       std     lower  upper  status",
        "   1  0.333333  0.142857      7  ok",
    ]
    result = estimate((1000, 1000), quantiles=1)
    result.status[0, :3], result.status[500, 0] = jc.Status.IMPROPER, jc.Status.OVERFLOW
    lines = [line.split() for line in shown(result).splitlines()]
    assert lines[1] == ["mean", "std", "lower", "upper", "quantile_0", "status"]
    assert lines[2][-1] == "improper" and set(lines[7]) == {"..."} and lines[12][:3] == ["999,", "999", "1e+06"]
    assert "4 of 1000000 not ok: 3 improper, 1 overflow." in shown(result)
    assert shown(estimate((2,), quantiles=30)).splitlines()[1].endswith("status")


def test_a_sweep_shows_its_size_and_first_rows():
    lines = shown(result := swept({"prior": ["<i>\x1b", *"bcd"]}, 400)).splitlines()
    assert lines[0].startswith("SweepResult of 16 rows (2 designs, 1 truth, 4 priors,") and "400 replicates" in lines[0]
    assert lines[1].endswith("rate=2.5, target=rate") and lines[-1].startswith("6 more rows.")
    assert lines[4].split() == ["10", r"<i>\x1b", "mse", "0.143", "0.012"]
    assert len(str(result).splitlines()) == 18
    wide = swept({name: ["a" * 200, "b"] for name in ("prior", *"cdefghi")})
    assert shown(wide).splitlines()[2].endswith("value")


def results(failures):
    post = held(EXPONENTIAL, priors.Gamma(failures, 1.0), jc.Stats(failures, 2.0))
    rate = jc.Marginal(post, Named("rate"))
    records = jax.tree.map(lambda _: failures, WEIBULL.summarize(TIME, EVENT))
    summaries = jc.Estimate(failures, failures, failures, failures, failures, failures)
    return post, rate, jc.Comparison(rate, rate), held(WEIBULL, None, records), summaries


def test_traced_results_print():
    def show(failures):
        assert all("traced" in shown(result) and "unknown" not in shown(result) for result in results(failures))
        return failures.sum()

    for function in (show, jax.vmap(show), jax.grad(show)):
        jax.eval_shape(function, np.ones((2, 3)))


@pytest.mark.parametrize(
    "leaf",
    [None, "text", True, np.nan, object(), jax.ShapeDtypeStruct((3,), float), np.zeros((0, 3)), np.ones(5_000_000)],
    ids=["none", "text", "flag", "nan", "object", "shape", "empty", "huge"],
)
def test_any_leaves_print(leaf):
    for result in results(np.ones(3)):
        shown(jax.tree.map(lambda _: leaf, result))


def test_arrays_on_devices_print():
    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    sharded = jax.device_put(np.ones(4 * jax.device_count()), jax.NamedSharding(mesh, jax.P("data")))
    assert fact(results(sharded)[0], "data") == "1 failure, exposure 2"
    every = results(deleted := jnp.asarray(np.ones(3)))
    deleted.delete()
    assert all("shape (3,)" in shown(result) for result in every)
