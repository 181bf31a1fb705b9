import csv
import io
import json
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcensor._formats import tables

AWKWARD = ["=1+1", "a_b&c", "[red]", "$x$", "a|b", 'say "hi", twice', "two\nlines", "\x1b[31mred", "钩毫", "-40C"]


def test_json_is_strict():
    text = tables.render({"mean": [math.inf, -math.inf, math.nan, 0.1], "cause": [None, "a", "b", "c"]}, "json")
    rows = json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))
    assert [row["mean"] for row in rows] == ["inf", "-inf", None, 0.1]
    assert rows[0]["cause"] is None


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.text())
def test_csv_and_json_keep_every_digit_and_json_any_text(values, label):
    table = {"100%s": [label] * len(values), "value": np.array(values)}
    rows = json.loads(tables.render(table, "json"))
    assert [(row["100%s"], float(row["value"])) for row in rows] == [(label, value) for value in values]
    assert [float(line) for line in tables.render({"value": values}, "csv").split()[1:]] == values


def test_csv_text_is_no_formula():
    rows = list(csv.reader(io.StringIO(tables.render({"group": [*AWKWARD, "@x", "-5"]}, "csv"))))
    assert [row[0] for row in rows[1:]] == ["'=1+1", *AWKWARD[1:-1], "'-40C", "'@x", "-5"]


def test_workbook_text_is_no_formula(tmp_path):
    tables.write({"group": ["=1+1", "a"], "mean": np.array([0.1, math.inf])}, tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet[2]] == [("=1+1", "s"), (0.1, "n")]
    assert sheet["B3"].value == "inf"


def test_excel_keeps_every_digit(tmp_path):
    values = [0.1 + 0.2, 1 / 3, 5e-324, 1.7976931348623157e308, *np.random.default_rng(0).lognormal(0, 30, 200)]
    mixed = [2**53 + 1, np.float32(0.1), True, None] * 51
    tables.write({"array": np.array(values), "list": values, "mixed": mixed}, tmp_path / "out.xlsx")
    _, *rows = openpyxl.load_workbook(tmp_path / "out.xlsx").active.values
    assert rows == list(zip(values, values, [2**53 + 1, float(np.float32(0.1)), True, None] * 51, strict=True))


def test_terminal_text_is_inert_and_in_line():
    lines = tables.render({"group": AWKWARD, "n": range(10)}).splitlines()
    assert len(lines) == 12
    assert "\x1b" not in "".join(lines)
    assert [line.split()[0] for line in lines[2:6]] == AWKWARD[:4]
    assert len(lines[10]) == len(lines[2]) - 2  # Two characters of double width.


def test_latex_is_booktabs_with_text_escaped():
    text = tables.render({"my_group": ["a_b&c", "[red]", "$x$\\"], "value": [-1.5, math.inf, 2e-9]}, "latex")
    assert [" ".join(line.split()) for line in text.splitlines()] == [
        r"\begin{tabular}{lr}",
        r"\toprule",
        r"my\_group & value \\",
        r"\midrule",
        r"a\_b\&c & $-1.5$ \\",
        r"{[}red{]} & $\infty$ \\",
        r"\$x\$\textbackslash{} & $2 \times 10^{-9}$ \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_markdown_text_is_escaped():
    lines = tables.render({"group": ["a|b", "*x* <b>", "mean_life", "_a_"]}, "markdown").splitlines()
    assert [line[1:-1].strip() for line in lines[2:]] == [r"a\|b", r"\*x\* \<b\>", "mean_life", r"\_a\_"]


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (0.94987, 0.00218, ("0.9499", "0.0022")),
        (-0.00001, 0.012, ("0.000", "0.012")),
        (123456.0, 3456.0, ("123500", "3500")),
        (1 / 3, 0.0, ("0.333333", "0")),
        (1 / 3, math.nan, ("0.333333", "")),
        (math.inf, math.nan, ("inf", "")),
        (1.23456e20, 3.3e17, ("1.2346e+20", "3.3e+17")),
    ],
)
def test_values_keep_the_digits_that_their_error_supports(value, error, expected):
    assert tables.with_error(value, error) == expected


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_rounding_moves_a_value_by_less_than_a_tenth_of_its_error(value, error):
    assert abs(float(tables.with_error(value, error)[0]) - value) <= max(0.06 * error, 1e-14 * abs(value))


def test_frames_with_missing_values():
    frame = pd.DataFrame({"prior": ["a", None], "n": pd.array([1, None], "Int64"), "exact": [True, False]})
    assert tables.render(frame, "csv") == "prior,n,exact\na,1,True\n,,False\n"


def test_bad_requests_are_named(tmp_path):
    with pytest.raises(ValueError, match="format must be"):
        tables.render({"a": [1]}, "html")
    with pytest.raises(ValueError, match="differ in length"):
        tables.render({"a": [1], "b": [1, 2]})
    with pytest.raises(ValueError, match="cannot tell a format"):
        tables.write({"a": [1]}, tmp_path / "out.doc")
