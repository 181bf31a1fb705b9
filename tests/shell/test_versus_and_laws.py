"""``fit --versus`` and ``fit --law``."""

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

import jaxcensor as jc

CAUSES = ("--model", "competing-risks", "--cause", "cause")
SHOCKS = ("example:shock_absorbers", *CAUSES)
GAMMAS = ("--prior", "cause-gammas([1, 1], [12, 12])")
TWO_PLANTS = "plant,time,cause\n" + "".join(
    f"{plant},{time},{cause}\n"
    for plant, scale in (("old", 1), ("new", 3))
    for time, cause in zip(scale * np.arange(1, 9), "aababbaa" if scale == 1 else "bbbababb", strict=True)
)


def summary(row):
    return [row[name] for name in ("mean", "std", "median", "lower", "upper")]


def expected(law, rel=1e-9):
    return approx([law.mean(), law.std(), law.median(), *law.interval(0.95)], rel=rel)


@pytest.mark.slow
def test_each_other_group_is_set_against_one(fit, tmp_path):
    groups = "group,failures,exposure\n6-MP,9,359\ncontrol,21,182\nunused,0,5\n"
    rows, messages = fit(
        groups, "--by", "group", "--versus", "control", "--quantile", 0.2, "--plot", tmp_path / "a.svg"
    )
    assert [row["versus"] for row in rows] == [None] * 6 + ["control"] * 12
    treated, unused = {row["target"]: row for row in rows[6:12]}, rows[12:]
    rate, life = stats.f(18, 42, scale=(9 / 359) / (21 / 182)), stats.f(42, 18, scale=(21 / 182) / (9 / 359))
    assert [summary(treated[f"ratio({name})"]) for name in ("rate", "mean_life")] == [expected(rate), expected(life)]
    chances = [treated[f"probability_less({name})"]["mean"] for name in ("rate", "mean_life")]
    assert [*chances, treated["ratio(rate)"]["q0.2"]] == approx([rate.cdf(1), life.cdf(1), rate.ppf(0.2)], rel=1e-9)
    difference = treated["difference(rate)"]
    assert (difference["group"], difference["mean"]) == ("6-MP", approx(9 / 359 - 21 / 182))
    # From nested quadrature in SciPy.
    assert summary(difference)[2:] == approx([-0.08875835, -0.14666094, -0.04276628], abs=1e-8)
    assert {(row["group"], row["status"], row["mean"]) for row in unused} == {("unused", "improper", None)}
    assert "either of its groups has an improper posterior" in messages
    assert "rate over that of control" in (tmp_path / "a.svg").read_text()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [GAMMAS, ("--law", "exponential", "--prior", "gamma(1, 12)"), (*GAMMAS, "--method", "nuts")],
    ids=["exact", "law", "nuts"],
)
def test_groups_are_compared_cause_by_cause(fit, options):
    rows, _ = fit(TWO_PLANTS, *CAUSES, "--by", "plant", "--versus", "old", "--target", "rate", *options)
    chances = [row for row in rows if row["target"] == "probability_less(rate)"]
    assert [(row["group"], row["cause"], row["failures"]) for row in chances] == [("new", "a", 2), ("new", "b", 6)]
    wanted = special.betainc([3, 7], [6, 4], 120 / 168)
    assert [row["mean"] for row in chances] == approx(wanted, abs=0.03 if "nuts" in options else 1e-9)


@pytest.mark.exhaustive
def test_weibull_groups_are_compared_as_in_python(fit):
    rows, _ = fit("example:leukaemia", "--by", "group", "--model", "weibull", "--target", "b10", "--versus", "6-MP")
    data, law = jc.read("example:leukaemia", by="group"), jc.parametric.weibull
    own = lambda rows: jc.posterior(law, None, law.summarize(data.time[rows], data.event[rows])).marginal("b10")
    both = jc.compare(own(data.group == 0), own(data.group == 1))
    assert [rows[-3]["median"], rows[-1]["mean"]] == approx(np.array([both.ratio.median(), both.probability]), rel=1e-6)


@pytest.mark.slow
def test_exponential_laws_give_each_cause_and_the_system(fit):
    prior = "rate_1=gamma(2, 75000)"
    rows, messages = fit(*SHOCKS, "--law", "exponential", "--prior", prior, "--target", "rate", "--target", "b10")
    assert [(row["target"], row["cause"], row["failures"]) for row in rows] == [
        (target, *cause) for target in ("rate", "b10") for cause in [("mode1", 7), ("mode2", 4)]
    ] + [("b10", None, 11)]
    first, second = stats.gamma(7, scale=1 / 625_000), stats.gamma(6, scale=1 / 700_000)
    assert [summary(rows[0]), summary(rows[1])] == [expected(first), expected(second)]
    assert rows[2]["median"] == approx(-np.log(0.9) / first.median())
    total = first.rvs(10**6, 0) + second.rvs(10**6, 1)
    assert (rows[4]["status"], rows[4]["median"]) == ("quasi_random", approx(-np.log(0.9) / np.median(total), rel=3e-3))
    assert "acting alone" in messages


@pytest.mark.exhaustive
def test_the_advice_for_a_cause_with_no_failure_can_be_followed(fit):
    arguments = *SHOCKS, "--law", "exponential", "--causes", "mode1,rust,mode2", "--target", "rate"
    assert "No unit failed from 'rust': give a prior for that alone with --prior 'rate_1=PRIOR'" in fit(*arguments)[1]
    rows, _ = fit(*arguments, "--prior", "rate_1=gamma(1, 375000)")
    assert [row["mean"] for row in rows] == approx([7 / 625_000, 1e-6, 4 / 625_000])


@pytest.mark.exhaustive
@pytest.mark.parametrize("laws", ["weibull", "weibull,exponential"])
def test_a_weibull_cause_is_fitted_as_if_the_other_censored_it(fit, laws, tmp_path):
    rows, _ = fit(*SHOCKS, "--law", laws, "--plot", tmp_path / "a.png")
    data = jc.examples.load("shock_absorbers")
    alone = "time,event\n" + "".join(f"{t},{int(j == 0)}\n" for t, j in zip(data.time, data.cause, strict=True))
    own, _ = fit(alone, "--model", "weibull", "--target", "shape", "--target", "scale", "--target", "b10")
    assert [summary(row) for row in rows if row["cause"] == "mode1"][:3] == list(map(summary, own))
    assert sum(row["mean"] for row in rows if row["target"] == "cause_probability") == approx(1, abs=1e-3)
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("example:leukaemia", "--versus", "control"), "needs --by COL"),
        (
            ("example:leukaemia", "--by", "group", "--versus", "placebo"),
            "none of the groups, which are 'control', '6-MP'",
        ),
        (("g,time\na,1\na,2\n", "--by", "g", "--versus", "a"), "needs another group"),
        (("example:leukaemia", "--by", "group", "--versus", "control", "--rank"), "--versus does not go with it"),
        (("example:shock_absorbers", "--law", "weibull"), "--law goes with --model competing-risks"),
        ((*SHOCKS, "--law", "weibull,gamma,lomax"), "one for each of the 2 causes; got 3"),
        ((*SHOCKS, "--law", "koziol-green"), "--law takes weibull, lognormal"),
        ((*SHOCKS, "--law", "weibull", "--shape", 2), "--law 'weibull(2)'"),
        ((*SHOCKS, "--law", "lomax"), "no default prior"),
        ((*SHOCKS, "--law", "exponential", "--prior", "shape_0=gamma(1, 1)"), "rate_0=PRIOR"),
        ((*SHOCKS, "--law", "weibull", "--prior", "shape_2=gamma(9, 3); scale_2=gamma(1, 1)"), "from 0 to 1"),
        (("time,event,cause\n1,1,a\n2,1,b\n3,1,\n", *CAUSES, "--law", "weibull"), "1 of them have none"),
    ],
)
def test_refusals(fit, arguments, message):
    assert message in fit(*arguments, status=2)[1]
