"""The examples of the README and the manual run, and their links lead somewhere.

A statement gives the numbers in its comment. A ``text`` block straight after an example is what the example prints.
"""

import ast
import doctest
import re
import shlex
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxcensor._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
FILES = {"toml": "study.toml", "csv": "lifetimes.csv"}
NUMBER = re.compile(r"-?\b(?:\d+(?:\.\d+)?|inf)\b")


def blocks(page):
    """The kind, the text and the printed output of each example."""
    example = r"^```(python|console|toml|csv)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(example, page.read_text(), re.MULTILINE | re.DOTALL)


def is_shown(printed, output):
    return doctest.OutputChecker().check_output(output, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)


def run_and_check(text, names):
    """Run a block. The numbers in the comment of a statement are the first numbers of its value, in order."""
    lines = text.splitlines()
    for statement in ast.parse(text).body:
        line = lines[statement.end_lineno - 1]
        comment = line[statement.end_col_offset :]
        if not (printed := NUMBER.findall(comment)):
            exec(ast.unparse(statement), names)
            continue
        assert isinstance(statement, ast.Expr), f"an answer needs an expression: {line}"
        values = np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(eval(ast.unparse(statement), names))])
        assert len(values) >= len(printed), line
        for number, value in zip(printed, values, strict=False):
            assert agrees(number, value, simulated="about" in comment), f"{value} for {number}: {line}"


def agrees(number, value, simulated):
    """To the digits shown; exactly if it is whole; within 5% if it came from draws."""
    decimals = len(number.partition(".")[2])
    slack = 0.05 * abs(float(number)) if simulated else 0.5 * 10.0**-decimals if decimals else 1e-9
    return value == float(number) or abs(value - float(number)) <= slack


@pytest.mark.parametrize(
    "text", ["1 / 3  # 0.334", "1e308  # inf", "float('nan')  # about 2", "(1, 2)  # 1 and 3", "2.4  # 2", "x = 1  # 1"]
)
def test_a_wrong_answer_in_a_comment_is_caught(text):
    with pytest.raises(AssertionError):
        run_and_check(text, {})


@pytest.mark.slow
@pytest.mark.exhaustive_except(*(page.name for page in PAGES if blocks(page) and page.name != "paper-table.md"))
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys, pytestconfig):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, text, output in blocks(page):
        if kind == "python":
            run_and_check(text, names)
        elif kind in FILES:
            Path(FILES[kind]).write_text(text)
        else:
            for line in text.splitlines():
                assert line.startswith("$ jaxcensor ")
                assert main(shlex.split(line)[2:]) == 0, line
                for picture in re.findall(r"--plot (\S+)", line):
                    assert Path(picture).stat().st_size > 10_000
        printed = capsys.readouterr().out
        assert not output or is_shown(printed, output), printed
    for picture in re.findall(r"!\[.*\]\((.*)\)", page.read_text()):
        drawn = Path(Path(picture).name)
        assert drawn.exists(), f"no example draws {picture}"
        if pytestconfig.getoption("redraw"):
            shutil.copy(drawn, page.parent / picture)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
