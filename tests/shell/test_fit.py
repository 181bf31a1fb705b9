import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxcensor as jc
from jaxcensor._cli.fit.picture import _of_one_cause
from jaxcensor._cli.fit.results import Batch, Fit, reduced_batches
from jaxcensor._cli.main import main
from jaxcensor._execution.stored_kernels import keep_in
from jaxcensor._plots.nonparametric import kaplan_meier

NO_FAILURES = "time,event\n100,0\n200,0\n300,0\n"
INPUTS = Path(__file__).parents[1] / "inputs"
COLUMNS = "group cause target n failures exposure mean std median lower upper status"


def summary(row):
    return [row[name] for name in ("mean", "std", "median", "lower", "upper")]


def expected(law, level=0.95):
    return approx([law.mean(), law.std(), law.median(), *law.interval(level)], rel=1e-9)


def test_the_capacitors_by_group(fit):
    rows, messages = fit("example:capacitors", "--by", "group")
    assert " ".join(rows[0]) == COLUMNS
    for rate, life, total in zip(rows[::2], rows[1::2], [7960, 7616, 4209, 3803, 8524, 3351, 2788, 3192], strict=True):
        assert (rate["n"], rate["failures"], rate["exposure"], rate["status"]) == (8, 4, total, "ok")
        assert (rate["target"], summary(rate)) == ("rate", expected(stats.gamma(4, scale=1 / total)))
        assert (life["target"], summary(life)) == ("mean_life", expected(stats.invgamma(4, scale=total)))
    (warning,) = [line for line in messages.splitlines() if line.startswith("warning")]
    assert "--model weibull without --shape" in warning


def test_counts_and_data_that_suit_the_model(fit):
    rows, messages = fit("example:fans")
    assert (rows[0]["n"], rows[0]["failures"], rows[0]["exposure"]) == (70, 12, 344440)
    assert "warning" not in messages
    assert fit("time,event,count\n3,0,1000000\n2,1,1\n")[0][0]["exposure"] == 3_000_002


def test_the_nist_handbook_example(fit):
    rows, messages = fit("failures,exposure\n2,1909\n", "--prior", "gamma(2, 1400)", "--level", 0.8, "--quantile", 0.2)
    bounds = [rows[1][name] for name in ("lower", "q0.2", "median", "upper", "mean")]
    assert bounds == approx([495.3012, 599.9950, 901.1289, 1896.526, 1103], rel=3e-7)
    assert 1 / rows[0]["mean"] == approx(827.25)
    assert "warning" not in messages


def test_zero_failures_under_a_saved_prior(fit, tmp_path):
    jc.save_prior(jc.priors.Gamma(1, 100), tmp_path / "prior.json")
    (rate, life), _ = fit(NO_FAILURES, "--prior", tmp_path / "prior.json", "--quantile", 0.95)
    assert (rate["q0.95"], life["mean"], life["status"]) == (approx(0.00427962, rel=1e-6), "inf", "ok")


def test_a_prior_in_the_wrong_unit_draws_a_warning(fit):
    messages = fit("example:fans", "--prior", "gamma(20, 50)", "--quantile", 0.95)[1]
    assert "the prior conflicts with the data" in messages and "so few failures" in messages


def test_an_improper_posterior_stops_only_its_own_group(fit):
    rows, messages = fit(NO_FAILURES, status=2)
    assert rows is None and "improper" in messages and "--prior" in messages
    rows, messages = fit("time,event,lot\n100,0,a\n200,1,b\n", "--by", "lot")
    assert [(row["status"], row["mean"]) for row in rows[::2]] == [("improper", None), ("ok", approx(1 / 200))]
    assert "warning: for group 'a': The posterior is improper" in messages


def test_a_stored_trace_is_reused_and_a_damaged_one_replaced(fit, stored_kernels, monkeypatch):
    def without_tracing():
        keep_in(stored_kernels)
        with monkeypatch.context() as patch:
            patch.setattr(jax.export, "export", lambda *_, **__: pytest.fail("traced again"))
            return fit("example:fans")[0]

    first = fit("example:fans")[0]
    assert without_tracing() == first
    keep_in(stored_kernels)
    for file in stored_kernels.iterdir():
        file.write_bytes(file.read_bytes()[:-100])
    assert fit("example:fans")[0] == first == without_tracing()

    stored = set(stored_kernels.iterdir())
    with jax.default_matmul_precision("highest"):
        assert fit("example:fans")[0] == first
    assert set(stored_kernels.iterdir()) > stored


def test_float32_on_request_and_by_default_on_a_tpu(fit, monkeypatch):
    exact = summary(fit("example:fans")[0][0])
    try:
        rows, messages = fit("example:fans", "--precision", "float32")
        assert summary(rows[0]) == approx(exact, rel=1e-4) and summary(rows[0]) != approx(exact, rel=1e-12)
        assert "rounded" not in messages
        monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
        assert summary(fit("example:fans")[0][0]) == approx(exact, rel=1e-4)
        assert not jax.enable_x64.value
    finally:
        jax.config.update("jax_enable_x64", True)


def test_labels_and_output_files(fit, tmp_path, capsys):
    data = tmp_path / "in.csv"
    data.write_text("time,group\n5,=1+1\n6,[red]\n7,\x1b[2J\n")
    assert main(["fit", str(data), "--by", "group"]) == 0
    header, _, *lines = capsys.readouterr().out.splitlines()
    assert header.split() == COLUMNS.replace("cause", "").split()
    assert [line.split()[0] for line in lines[::2]] == ["=1+1", "[red]", r"\x1b[2J"]
    assert main(["fit", str(data), "--by", "group", "--output", str(tmp_path / "out.json")]) == 0
    assert json.loads((tmp_path / "out.json").read_text())[0]["group"] == "=1+1"
    assert main(["fit", str(data), "--output", str(data)]) == 2
    assert data.read_text().startswith("time,group")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("missing.csv", [], "missing.csv: No such file"),
        (".", [], "directory"),
        ("example:capacitor", [], "Did you mean capacitors"),
        ("time\n5\n-1\n", [], "row 3, column 'time': '-1' is negative"),
        ("example:fans", ["--prior", "gama(1, 2)"], "Did you mean gamma"),
        ("example:fans", ["--prior", "gamma(-1, 2)"], "shape must be at least 0"),
        ("example:fans", ["--prior", "gamma([1, 2], 2)"], "not a batch"),
        ("example:fans", ["--prior", "absent.json"], "absent.json"),
        ("example:fans", ["--prior", "gamma(1, 2)", "--model", "koziol-green"], "does not suit"),
        ("example:fans", ["--model", "weibul"], "Did you mean weibull"),
        ("example:fans", ["--draws", "2000"], "--draws goes with --method nuts"),
        ("example:fans", ["--model", "weibull", "--chains", "0"], "chains must be a whole number"),
        ("example:fans", ["--model", "lognormal", "--prior", "gamma(1, 2)"], "mu=normal"),
        ("example:fans", ["--model", "lognormal", "--prior", "mu=normal(0, -1); sigma=gamma(2, 2)"], "scale"),
        (
            "example:fans",
            ["--model", "lognormal", "--prior", "mu=normal([0, 1], 1); sigma=gamma(2, 2)"],
            "one number for",
        ),
        ("example:fans", ["--model", "lognormal", "--prior", "mu=normal(0, 1)(2, 3); sigma=f(2, 2)"], "a name"),
        ("example:fans", ["--shape", "2"], "--model weibull"),
        ("example:fans", ["--model", "weibull", "--method", "exact", "--draws", "9"], "--method nuts"),
        ("example:fans", ["--model", "lomax"], "no default prior"),
        ("example:fans", ["--model", "weibull", "--prior", "shape=uniform(2, 1); b10=gamma(1, 1)"], "above its least"),
        ("example:fans", ["--rank", "--at", "5"], "--at does not go"),
        ("example:fans", ["--model", "competing-risks"], "--cause"),
        ("example:fans", ["--target", "censoring_odds"], "no target"),
        ("example:pumps", ["--model", "koziol-green"], "--n"),
        ("example:shock_absorbers", ["--model", "competing-risks", "--causes", "mode1,other"], "each cause once"),
    ],
)
def test_bad_input_exits_2_with_its_cause(fit, source, options, message):
    rows, messages = fit(source, *options, status=2)
    assert rows is None and message in messages


AT_ZERO = "time,cause,lot\n4,a,x\n9,,y\n0,b,y\n7,a,x\n"


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (
            (INPUTS / "failure_at_zero.csv").read_text(),
            "fit --model weibull",
            "row 2 .*left-censored.*--lower and --up",
        ),
        (AT_ZERO, "fit --model lognormal --by lot", "row 4 has a failure at time 0"),
        (AT_ZERO, "fit --model weibull --method nuts", "row 4 has a failure at time 0"),
        (AT_ZERO, "fit --model generalized-gamma(1,2)", "row 4 has a failure at time 0"),
        (AT_ZERO, "fit --rank --by lot", "row 4 has a failure at time 0"),
        (AT_ZERO, "fit --model competing-risks --law weibull", "row 4 .*leave out --law"),
        (AT_ZERO, "pool --by lot --model generalized-gamma(1,2)", "row 3 is censored"),
        ("time,lot\n5,x\n0,y\n6,z\n", "pool --by lot", "row 3 .*no time on test"),
        ("time,lot\n5,x\n1e308,y\n1.1e308,y\n", "fit --by lot --model weibull", "row 4 is beyond the range"),
        ("time,lot\n5,x\n1e200,y\n", "fit --by lot --model rayleigh", "row 3 is beyond the range"),
        ("failures,exposure\n1,1e308\n1,1.1e308\n", "fit", "row 3 is beyond the range"),
        ("failures,exposure,n\n1,9,2\n5,9,2\n", "fit --model koziol-green", "row 3 has more failures than units"),
        ("failures,exposure\n1,9\n", "fit --rank", "only the exponential model"),
    ],
    ids=lambda value: value if value.startswith(("fit", "pool")) else "",
)
def test_a_refusal_speaks_of_the_file_and_not_of_python(text, words, message, tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text(text)
    assert main([*words.split(), str(path)]) == 2
    error = capsys.readouterr().err.partition("error: ")[2]
    assert re.search(message, error) and not re.search(r"index|summarize|jaxcensor\.|drop-bad-rows", error)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("text", "model", "numbers", "rate"),
    [
        (NO_FAILURES, "exponential", "2, 1400", 2 / 2000),
        ("time,event\n0,1\n0,0\n", "koziol-green", "1400, 2, 1", 3 / 1400),
        ("time,cause\n0,a\n0,b\n", "competing-risks", "[2, 3], 1400", 3 / 1400),
    ],
)
def test_the_prior_that_is_advised_suits_the_model(fit, text, model, numbers, rate):
    family = re.search(r"--prior '([\w-]+)\(", fit(text, "--model", model, "--target", "rate", status=2)[1])
    rows, _ = fit(text, "--model", model, "--target", "rate", "--prior", f"{family[1]}({numbers})")
    assert rows[0]["mean"] == approx(rate, rel=1e-9)


@pytest.mark.exhaustive
def test_other_advice_on_the_data_can_be_followed(fit):
    causes = "--model", "competing-risks", "--target", "total_rate"
    assert fit(AT_ZERO, *causes)[0][0]["mean"] == approx(3 / 20)
    assert "--causes" in fit("time,cause\n4,a\n6,a\n", *causes, status=2)[1]
    assert fit("time,cause\n4,a\n6,a\n", *causes, "--causes", "a,b")[0][0]["mean"] == approx(2 / 10)
    summary_row, model = "failures,exposure,tested\n2,10,5\n", ("--model", "koziol-green")
    assert "--n" in fit(summary_row, *model, status=2)[1]
    assert fit(summary_row, *model, "--n", "tested", "--target", "failure_probability")[0][0]["mean"] == approx(2.5 / 6)
    assert "--law weibull estimates" in fit("example:shock_absorbers", *causes)[1]


@pytest.mark.exhaustive
def test_late_entry_alone(fit):
    path = str(INPUTS / "late_entry.csv")
    (row,), _ = fit(path, "--model", "lognormal", "--target", "mu")
    # From mpmath, out to a sigma of exp(12). Stopping at exp(6) would give -599.
    assert row["mean"] == approx(-608.4378, abs=1e-3)
    messages = fit(path, "--model", "loglogistic", "--target", "shape", status=2)[1]
    assert "improper" in messages and "--draws" not in messages


def test_statistics_by_group():
    late = jc.read({"time": [11], "entry": [5]})
    assert [late.stats(model).exposure[0] for model in (jc.Exponential(), jc.Rayleigh())] == [6, 96]
    assert jc.examples.load("insulating_fluid").stats(jc.Rayleigh()).exposure[0] == approx(3.78722101, abs=1e-8)
    assert jc.examples.load("leukaemia", by="group").stats(jc.Rayleigh()).exposure.tolist() == [2414, 8137]
    assert jc.examples.load("shock_absorbers").stats(jc.CompetingRisks(2)).failures.tolist() == [[7, 4]]
    assert jc.read({"time": [1, 2]}).stats(jc.GeneralizedGamma(2, 1.5)).failures[0] == 3
    assert [jc.examples.path(name).suffix for name in jc.examples.CREDITS] == [".csv"] * 6


@pytest.mark.exhaustive
def test_rayleigh_reliability_and_the_picture(fit, tmp_path):
    options = "--model", "rayleigh", "--prior", "beta-prime(8, 4.2)", "--target", "rate", "--plot", tmp_path / "a.svg"
    (rate, reliability), _ = fit("example:insulating_fluid", *options, "--at", 0.5)
    grid = np.linspace(1e-6, 30, 300_001)
    weight = stats.betaprime(8, 4.2).pdf(grid) * grid**10 * np.exp(-grid * 3.78722101)
    assert rate["mean"] == approx(np.average(grid, weights=weight), rel=1e-7)
    assert reliability["mean"] == approx(np.average(np.exp(-grid / 4), weights=weight), rel=1e-7)
    assert "Kaplan-Meier" in (tmp_path / "a.svg").read_text()


@pytest.mark.exhaustive
def test_the_shock_absorbers_under_competing_risks(fit):
    rows, _ = fit(
        "example:shock_absorbers", "--model", "competing-risks", "--cause", "cause", "--causes", "mode2,mode1"
    )
    found = {(row["target"], row["cause"]): row for row in rows}
    assert [found["rate", cause]["failures"] for cause in ("mode1", "mode2")] == [7, 4]
    assert summary(found["total_rate", None]) == expected(stats.gamma(11, scale=1 / 625000))
    assert summary(found["cause_probability", "mode1"]) == expected(stats.beta(7.5, 4.5))
    assert found["rate", "mode1"]["mean"] == approx(11 / 625000 * 7.5 / 12, rel=1e-9)
    assert found["mean_life", "mode2"]["mean"] == approx(625000 / 10 * 11 / 3.5, rel=1e-9)


@pytest.mark.slow
def test_failures_of_unknown_cause(fit):
    options = "--model", "competing-risks", "--cause", "cause", "--target", "rate", "--target", "total_rate"
    rows, messages = fit(str(INPUTS / "unknown_cause.csv"), *options)
    assert [(row["cause"], row["failures"]) for row in rows] == [("bearing", 1), ("seal", 2), (None, 5)]
    assert [row["mean"] for row in rows] == approx([5 / 128 * 1.5 / 4, 5 / 128 * 2.5 / 4, 5 / 128], rel=1e-9)
    assert "2 failures are of unknown cause" in messages and "--drop-bad-rows" not in messages
    labelled = (INPUTS / "unknown_cause.csv").read_text().replace("3,1,", "3,1,?").replace("5,1,", "5,1,tbd")
    assert fit(labelled, *options, "--unknown-cause", "?", "--unknown-cause", "TBD")[0] == rows


def test_the_picture_shares_out_failures_of_unknown_cause():
    data = jc.read(INPUTS / "unknown_cause.csv")
    seal = kaplan_meier(*_of_one_cause(data.time, data.event, data.count, data.entry, data.cause, 1))[1]
    assert seal == approx(np.cumprod([1 - 2 / 3 / 6, 1 - 2 / 3 / 5, 1 - 1 / 4, 1, 1 - 1 / 2, 1]))


@pytest.mark.slow
def test_koziol_green_and_its_warning(fit):
    options = "--by", "group", "--model", "koziol-green", "--target", "failure_probability"
    rows, messages = fit("example:leukaemia", *options)
    assert summary(rows[1]) == expected(stats.beta(9.5, 12.5))
    assert "contradict the Koziol-Green" not in messages
    assert "contradict the Koziol-Green" in fit("example:capacitors", *options)[1]


@pytest.mark.exhaustive
def test_nuts_agrees_with_the_exact_posterior(fit):
    rows, messages = fit("example:fans", "--method", "nuts", "--target", "rate")
    assert rows[0]["mean"] == approx(12 / 344440, rel=0.04)  # Four errors of 1,000 effective draws.
    assert "R-hat" in messages


@pytest.mark.slow
def test_an_unknown_shape_is_estimated_exactly(fit):
    (shape,), messages = fit("example:shock_absorbers", "--model", "weibull", "--target", "shape")
    assert (shape["mean"], shape["lower"], shape["upper"]) == approx((2.776815836, 1.573294084, 4.241171588), rel=1e-6)
    assert "warning" not in messages and "NUTS" not in messages


@pytest.mark.slow
@pytest.mark.exhaustive
def test_groups_under_a_saved_dictionary_and_its_text(fit, tmp_path):
    prior = {"shape": jc.priors.LogNormal(1, 0.4), "b10": jc.priors.LogNormal(1, 2)}
    jc.save_prior(prior, tmp_path / "prior.json")
    options = "example:leukaemia", "--by", "group", "--model", "weibull", "--target", "b10", "--prior"
    rows = fit(*options, tmp_path / "prior.json", "--plot", tmp_path / "groups.png")[0]
    assert rows == fit(*options, "shape=log-normal(1, 0.4); b10=log-normal(1, 2)")[0]
    data, model = jc.examples.load("leukaemia", by="group"), jc.parametric.weibull
    records = model.summarize(data.time, data.event, mask=data.group == 1)
    assert rows[1]["mean"] == approx(jc.estimate(model, prior, records, "b10").mean, rel=1e-6)


@pytest.mark.exhaustive
def test_laws_are_ranked_by_aic(fit):
    rows, _ = fit("example:shock_absorbers", "--rank")
    assert (rows[0]["model"], rows[0]["aic"], rows[0]["delta_aic"]) == ("weibull", approx(251.9907, abs=1e-4), 0)
    aic = {row["model"]: row["aic"] for row in rows}
    assert aic["exponential"] == approx(2 - 22 * (np.log(11 / 625000) - 1))
    assert aic["lomax"] is None and len(aic) == 9


def test_the_statistics_of_one_batch_are_not_taken_for_those_of_all_groups():
    rows, model = np.arange(60_000), jc.GeneralizedGamma(1, 2)
    data = jc.read({"time": rows + 1, "event": rows > 0, "lot": rows > 2}, by="lot")
    complete, censored = (Batch(*pair, None) for pair in reduced_batches(data, model))
    assert isinstance(complete.reduced, jc.Stats)
    assert Fit(data, model, None, 0.95, [complete, censored]).stats is None


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_censored_generalised_gamma(fit):
    (row,), _ = fit("example:fans", "--model", "generalized-gamma(1, 2)", "--target", "rate")
    data, model = jc.examples.load("fans"), jc.parametric.gamma
    prior = {"shape": jc.priors.LogNormal(np.log(2), 1e-6), "scale": jc.priors.Gamma(0, 0)}
    expected = jc.estimate(model, prior, model.summarize(data.time, data.event, count=data.count))
    assert row["mean"] == approx(expected.mean, rel=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_infinite_mean_is_explained(fit):
    (shape, scale, life), messages = fit(str(INPUTS / "two_failures.csv"), "--model", "weibull")
    assert [(row["mean"], row["status"]) for row in (scale, life)] == [("inf", "ok")] * 2 and "infinite" in messages
    assert (shape["mean"], scale["median"]) == approx((0.9976381115, 248879.1026), rel=1e-6)


@pytest.mark.slow
def test_a_mean_that_may_not_exist_is_left_out(fit):
    (shape, scale, life), messages = fit(str(INPUTS / "two_failures.csv"), "--model", "weibull", "--draws", 1000)
    assert (shape["status"], shape["mean"]) == ("ok", approx(0.9976381, rel=0.06))
    assert (scale["status"], scale["mean"], scale["std"]) == ("unknown_tail", None, None)
    assert life["mean"] in (None, "inf") and life["lower"] < life["median"] < life["upper"]
    assert re.search("the posterior of scale.* so heavy a tail.* median and the interval", messages)


@pytest.mark.exhaustive
def test_the_advice_on_short_chains_can_be_followed(fit):
    options = "--method", "nuts", "--target", "rate"
    (row,), messages = fit("example:fans", *options, "--draws", 100)
    assert row["status"] == "bad_mixing"
    (row,), messages = fit("example:fans", *options, *re.search("Try (.*?), or", messages)[1].split())
    assert row["status"] == "ok" and "warning" not in messages


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_normal_prior_lets_mu_be_negative(fit):
    """With sigma all but known, the posterior of mu is normal."""
    times = np.array([0.1, 0.15, 0.2, 0.4])
    records = "time,event\n" + "".join(f"{time},1\n" for time in times)
    options = "--model", "lognormal", "--target", "mu", "--prior"
    (row,), messages = fit(records, *options, "mu=normal(-1, 0.5); sigma=log-normal(0, 0.001)")
    assert (row["mean"], row["std"]) == approx(((np.log(times).sum() - 4) / 8, 8**-0.5), abs=0.03)
    assert "warning" not in messages
    assert "rules out negative values" in fit(records, *options, "mu=gamma(2, 2); sigma=log-normal(0, 0.001)")[1]
