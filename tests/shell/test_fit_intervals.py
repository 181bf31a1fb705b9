"""``fit`` and ``pool`` on failures that are known only to an interval, against sums over SciPy's laws."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import jaxcensor as jc
from jaxcensor._cli.fit.model_checks import contradicted_shape
from jaxcensor._cli.main import main
from jaxcensor._models import grouped_rows

INSPECTIONS = "lower,upper,count\n0,500,3\n500,1000,5\n1000,1500,4\n1500,inf,8\n"
LOTS = """lower,upper,count,entry,lot
0,500,3,100,late
0,300,2,0,left
500,1000,5,200,late
300,inf,4,0,none
200,200,1,0,exact
700,700,1,650,late
400,inf,2,0,exact
1500,inf,8,0,late
"""
COLUMNS = {"lower": None, "upper": None, "count": 1, "entry": 0}


def table(text, lot=None):
    rows = pd.read_csv(io.StringIO(text))
    return rows if lot is None else rows[rows.lot == lot]


def log_likelihood(law, rows):
    """The rows are the last axis of the law's parameters."""
    lower, upper, count, entry = (np.asarray(rows.get(name, usual)) for name, usual in COLUMNS.items())
    with np.errstate(all="ignore"):
        start, end = law.logsf(np.maximum(lower, entry)), law.logsf(upper)
        terms = np.where(lower == upper, law.logpdf(lower), start + np.log(-np.expm1(end - start))) - law.logsf(entry)
    return np.nan_to_num((count * terms).sum(-1), nan=-np.inf)


def moments(values, logs):
    """The mean and the deviation, from an even grid."""
    weights = np.exp(logs - logs.max())
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def on_rates(rows, alpha=1, nu=1, log_prior=np.zeros_like, around=None):
    """An even grid in the log of the rate, and the log-density on it."""
    rates = np.geomspace(*(around or (1e-11 / 1000**alpha, 100 / 1000**alpha, 3000)))
    law = stats.gengamma(nu, alpha, scale=rates[:, None] ** (-1 / alpha))
    return rates, log_likelihood(law, rows) + log_prior(rates)


def weibull_shape(rows, shapes, scales):
    """Its moments under the default prior."""
    shape, scale = np.meshgrid(np.geomspace(*shapes), np.geomspace(*scales))
    law = stats.weibull_min(shape[..., None], scale=scale[..., None])
    return moments(shape, log_likelihood(law, rows) - np.log(shape) ** 2 / 2)


def inspected(size, shape=1.0):
    """Units that are each inspected at their own pace."""
    random = np.random.default_rng(0)
    pace = random.uniform(50, 600, size)
    lower = np.minimum(1000 * random.weibull(shape, size) // pace, 2000 // pace + 1) * pace
    return pd.DataFrame({"lower": lower, "upper": np.where(lower > 2000, np.inf, lower + pace)})


def spread(row):
    return row["mean"], row["std"]


@pytest.mark.slow
def test_inspections(fit):
    (rate, life), messages = fit(INSPECTIONS)
    rates, logs = on_rates(table(INSPECTIONS))
    assert rate["mean"] == approx(0.000562114, rel=1e-6)
    assert [*spread(rate), *spread(life)] == approx([*moments(rates, logs), *moments(1 / rates, logs)], rel=1e-9)
    assert [rate[name] for name in ("n", "failures", "exposure", "status")] == [20, 12, None, "ok"]
    assert "warning" not in messages


@pytest.mark.slow
def test_the_advice_on_a_failure_at_zero_can_be_followed(fit):
    assert "--lower and --upper" in fit("lower,upper\n0,0\n12,12\n3,9\n50,inf\n", status=2)[1]
    mended = "lower,upper\n0,5\n12,12\n3,9\n50,inf\n"
    (row,), _ = fit(mended.replace("lower,upper", "a,b"), "--lower", "a", "--upper", "b", "--target", "rate")
    assert spread(row) == approx(moments(*on_rates(table(mended), around=(1e-9, 10, 3000))), rel=1e-9)


@pytest.mark.slow
def test_equal_rows_are_one_row_with_a_count(fit):
    rows = table(INSPECTIONS)
    units = rows.loc[rows.index.repeat(rows["count"]), ["lower", "upper"]].sample(frac=1, random_state=0)
    assert fit(units.to_csv(index=False))[0] == fit(INSPECTIONS)[0]


@pytest.mark.slow
def test_groups_with_late_entry_no_failure_or_only_left_censoring(fit):
    rows, messages = fit(LOTS, "--by", "lot", "--target", "rate")
    assert [[row[name] for name in ("group", "failures", "exposure", "status")] for row in rows] == [
        ["late", 9, None, "ok"],
        ["left", 2, None, "improper"],
        ["none", 0, 1200, "improper"],
        ["exact", 1, 1000, "ok"],
    ]
    assert spread(rows[0]) == approx(moments(*on_rates(table(LOTS, "late"))), rel=1e-9)
    assert [rows[3]["lower"], rows[3]["upper"]] == approx(stats.expon(scale=1e-3).interval(0.95), rel=1e-9)
    assert re.search("group 'left': .*left-censored", messages) and re.search("group 'none': .*one failure", messages)


@pytest.mark.exhaustive
def test_the_advice_for_left_censored_groups_can_be_followed(fit):
    messages = fit(LOTS, "--by", "lot", "--target", "rate")[1]
    advised = re.search("left-censored.*--prior '(.*?)'", messages)[1].replace("FAILURES, EXPOSURE", "2, 1400")
    rows, messages = fit(LOTS, "--by", "lot", "--target", "rate", "--prior", advised)
    for row in rows:
        logs = on_rates(table(LOTS, row["group"]), log_prior=lambda rate: 2 * np.log(rate) - 1400 * rate)
        assert spread(row) == approx(moments(*logs), rel=1e-9)
    assert "warning" not in messages
    assert "so few failures" in fit(LOTS, "--by", "lot", "--target", "rate", "--prior", "gamma(20, 50)")[1]


@pytest.mark.slow
def test_groups_of_unequal_size_keep_their_order(fit, monkeypatch):
    together = fit(LOTS, "--by", "lot", "--target", "rate")
    monkeypatch.setattr(grouped_rows, "_FREE_CELLS", 0)
    assert [places.tolist() for places in grouped_rows.alike_in_size(np.array([4, 1, 1, 2]))] == [[0, 3], [1, 2]]
    assert fit(LOTS, "--by", "lot", "--target", "rate") == together


def test_stats_are_whole_records_where_nothing_less_suffices():
    data = jc.read(table(LOTS), by="lot")
    wanted = [log_likelihood(stats.weibull_min(1.5, scale=900), table(LOTS, lot)) for lot in data.groups]
    law = jc.parametric.weibull
    assert law.log_likelihood({"shape": 1.5, "scale": 900.0}, data.stats(law)) == approx(np.array(wanted), rel=1e-12)
    assert data.stats(jc.Exponential()).between.sum(-1).tolist() == [8, 2, 0, 0]
    shocks = jc.examples.load("shock_absorbers")
    assert shocks.stats(law).failures.sum(-1).tolist() == [11]
    assert [own.failures.sum() for own in shocks.stats(jc.Series([law, law])).causes] == [7, 4]


@pytest.mark.parametrize(
    ("words", "cause", "instead"),
    [
        ("pool --by lot", "pooling", "fit with --by"),
        ("fit --model koziol-green", "Koziol-Green", "--model exponential"),
        ("fit --model competing-risks --cause lot", "competing risks", "--model exponential"),
        ("fit --model competing-risks --cause lot --law weibull", "competing risks", "--model weibull"),
    ],
)
def test_what_needs_exact_times_cites_the_first_interval(words, cause, instead, tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text("lower,upper,lot\n5,5,a\n7,7,b\n2,9,a\n0,4,b\n")
    assert main([*words.split(), str(path)]) == 2
    output, messages = capsys.readouterr()
    assert not output and re.search(f"error: .*{cause}.* row 4 .*interval.*{instead}", messages)


def test_the_shape_is_tested_by_the_likelihood_of_the_intervals():
    rows = inspected(300, shape=1.6)
    rows = rows.assign(entry=rows.lower * (rows.index % 2) / 2, count=1 + rows.index % 3)
    depth = lambda x: -log_likelihood(stats.weibull_min(x[0], scale=1000 * x[1]), rows)
    best = optimize.minimize(depth, [1, 1], method="Nelder-Mead").x[0]
    assert contradicted_shape(jc.read(rows), 1.0) == approx(best, rel=0.04)
    assert contradicted_shape(jc.read(rows), best) is None


@pytest.mark.parametrize("size", [2, 5, 100])
def test_exponential_groups_that_are_seen_once_raise_no_alarm(size):
    random = np.random.default_rng(size)
    lot, seen = np.arange(10_000) // size, random.lognormal(size=10_000)
    failed = random.exponential(random.lognormal(size=10_000)[lot]) < seen
    rows = {"lower": np.where(failed, 0, seen), "upper": np.where(failed, seen, np.inf), "lot": lot}
    assert contradicted_shape(jc.read(rows, by="lot"), 1.0) is None


def test_a_large_file_is_thinned_by_units_and_not_by_rows():
    random = np.random.default_rng(0)
    lives = np.sort(random.exponential(1, 110_000))
    early = lives[lives < 0.5]
    rows = pd.DataFrame({"lower": 0.999 * early, "upper": 1.001 * early, "count": 1})
    rows.loc[len(rows)] = 0.5, np.inf, len(lives) - len(early)
    assert contradicted_shape(jc.read(rows), 1.0) is None


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "alpha", "nu"), [("rayleigh", 2, 1), ("weibull(0.7)", 0.7, 1), ("generalized-gamma(1.5, 2)", 1.5, 2)]
)
def test_each_model_with_one_rate(fit, model, alpha, nu):
    late = table(LOTS, "late")
    (rate, reliability), _ = fit(late.to_csv(index=False), "--model", model, "--target", "rate", "--at", 800)
    rates, logs = on_rates(late, alpha, nu)
    assert spread(rate) == approx(moments(rates, logs), rel=1e-9)
    assert spread(reliability) == approx(moments(stats.gamma(nu).sf(rates * 800**alpha), logs), rel=1e-9)


@pytest.mark.exhaustive
def test_a_quantile_under_another_prior_and_the_picture(fit, tmp_path):
    options = "--prior", "log-normal(-7, 0.5)", "--quantile", 0.2, "--plot", tmp_path / "a.svg"
    (row,), _ = fit(INSPECTIONS, "--target", "rate", *options)
    density = lambda u: stats.norm(-7, 0.5).pdf(u) * np.exp(log_likelihood(stats.expon(scale=np.exp(-u)), rows))
    rows, mass = table(INSPECTIONS), lambda end: integrate.quad(density, -12, end, epsabs=0)[0]
    assert mass(np.log(row["q0.2"])) / mass(-4) == approx(0.2, rel=1e-8)
    picture = (tmp_path / "a.svg").read_text()
    assert "Turnbull" in picture and "Kaplan" not in picture


@pytest.mark.exhaustive
@pytest.mark.parametrize("free_cells", [0, 50_000])
def test_groups_are_compared_and_drawn(fit, free_cells, monkeypatch, tmp_path):
    monkeypatch.setattr(grouped_rows, "_FREE_CELLS", free_cells)
    rows, _ = fit(LOTS, "--by", "lot", "--target", "rate", "--versus", "late", "--plot", tmp_path / "a.png")
    chances = {row["group"]: row["mean"] for row in rows if row["target"] == "probability_less(rate)"}
    rates, logs = on_rates(table(LOTS, "late"))
    assert chances == {"left": None, "none": None, "exact": approx(moments(-np.expm1(-1000 * rates), logs)[0])}


@pytest.mark.exhaustive
def test_the_warning_leads_to_the_shape_which_nuts_and_the_ranking_agree_on(fit, tmp_path):
    rows = inspected(60, shape=3)
    rows = rows.assign(entry=rows.lower * (rows.index % 2) / 2)
    text, wanted = rows.to_csv(index=False), weibull_shape(rows, (0.8, 9, 150), (500, 2000, 150))
    advised = *re.search("; (--model weibull) without", fit(text)[1])[1].split(), "--target", "shape"
    assert spread(fit(text, *advised, "--plot", tmp_path / "a.svg")[0][0]) == approx(wanted, rel=1e-6)
    assert "Turnbull" in (tmp_path / "a.svg").read_text()
    assert spread(fit(text, *advised, "--method", "nuts")[0][0]) == approx(wanted, rel=0.1)
    depth = lambda x: -log_likelihood(stats.weibull_min(x[0], scale=1000 * x[1]), rows)
    heights = {row["model"]: row["log_likelihood"] for row in fit(text, "--rank")[0]}
    assert heights["weibull"] == approx(-optimize.minimize(depth, [3, 1], method="Nelder-Mead", tol=1e-9).fun)


@pytest.mark.exhaustive
def test_one_large_group_beside_many_small_ones(fit):
    rows = inspected(60_000).assign(lot=np.maximum(np.arange(60_000) // 10, 2999))
    found, _ = fit(rows.to_csv(index=False), "--by", "lot", "--target", "rate")
    assert len(found) == 3001 and {row["status"] for row in found} == {"ok"}
    assert spread(found[0]) == approx(moments(*on_rates(rows[:30_000], around=(9e-4, 1.1e-3, 100))), rel=1e-8)
    assert spread(found[-1]) == approx(moments(*on_rates(rows[-10:])), rel=1e-9)
