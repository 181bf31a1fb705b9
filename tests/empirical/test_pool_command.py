"""``jaxcensor pool``."""

import json

import pytest

import jaxcensor as jc
from jaxcensor._analyses.empirical.parametric import NotConvergedError
from jaxcensor._cli.main import main
from tests.assertions import assert_allclose


def pool(capsys, *arguments):
    code = main(["pool", *map(str, arguments)])
    return code, *capsys.readouterr()


def test_pumps_under_a_gamma_population(capsys, tmp_path):
    saved = tmp_path / "prior.json"
    code, out, _ = pool(capsys, "example:pumps", "--method", "gamma", "--format", "json", "--save", saved)
    *units, population = json.loads(out)
    published = [0.06093, 0.10748, 0.09075, 0.11648, 0.58800, 0.60692, 0.78860, 0.78860, 1.43470, 1.94046]
    assert code == 0
    assert_allclose([unit["mean"] for unit in units], published, atol=1e-5)
    assert all(unit["raw"] == pytest.approx(unit["failures"] / unit["exposure"]) for unit in units)
    assert population["mean"] == pytest.approx(0.822965 / 1.261653, rel=1e-5)
    assert population["prior"].startswith("gamma(shape=0.82296")
    assert jc.load_prior(saved).rate == pytest.approx(1.261653)


def test_a_failed_search_offers_a_method_that_works(capsys, monkeypatch):
    def fail(*_):
        raise NotConvergedError("pass a start, or fixed=")

    monkeypatch.setattr(jc.empirical, "parametric", fail)
    code, _, err = pool(capsys, "example:pumps", "--method", "log-normal")
    assert (code, "--method gamma" in err, "fixed=" in err) == (2, True, False)
    assert pool(capsys, "example:pumps", "--method", "gamma")[0] == 0


def test_a_repeated_label_is_pointed_out(capsys, tmp_path):
    (path := tmp_path / "fleet.csv").write_text("unit,failures,exposure\na,1,10\nb,30,10\na,2,10\n")
    code, _, err = pool(capsys, path, "--method", "gamma")
    assert (code, "labelled 'a'" in err) == (0, True)


@pytest.mark.slow
def test_records_by_group_with_a_plot(capsys, tmp_path):
    picture = tmp_path / "fleet.svg"
    code, out, _ = pool(capsys, "example:capacitors", "--by", "group", "--target", "mean_life", "--plot", picture)
    assert code == 0
    assert "1990" in next(line for line in out.splitlines() if "170C_200V" in line)
    assert "optimality gap" in out
    assert "<svg" in picture.read_text()


@pytest.mark.slow
def test_identical_units_are_flagged_and_widened(capsys, tmp_path):
    (path := tmp_path / "fleet.csv").write_text("failures,exposure\n" + "3,10\n" * 4)
    code, out, err = pool(capsys, path, "--format", "json", "--save", tmp_path / "prior.json")
    assert code == 0
    assert err.count("collapsed") == 1
    assert all(row["status"] == "collapsed" and row["lower"] < 0.15 < 0.5 < row["upper"] for row in json.loads(out))
    assert jc.load_prior(tmp_path / "prior.json").shape < 5


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("failures,exposure\n0,5\n0,7\n", [], "no unit has failed"),
        ("failures,exposure\n2,5\n", [], "2 or more units"),
        ("time,event\n2,1\n3,0\n", [], "--by"),
        ("failures,exposure\n2,5\n1,7\n", ["--method", "gama"], "Did you mean gamma"),
        ("failures,exposure\n2,5\n1,7\n", ["--model", "koziol-green"], "one rate"),
    ],
)
def test_bad_input(capsys, tmp_path, text, flags, message):
    (path := tmp_path / "fleet.csv").write_text(text)
    code, out, err = pool(capsys, path, *flags)
    assert (code, out) == (2, "")
    assert message in err
