import json

import pytest

from jaxcensor._cli.main import main
from jaxcensor._execution.stored_kernels import keep_in


@pytest.fixture(scope="module")
def stored_kernels(tmp_path_factory):
    """Kernels as the command line builds them in a process of its own."""
    keep_in(folder := tmp_path_factory.mktemp("kernels"))
    yield folder
    keep_in(None)


@pytest.fixture
def fit(stored_kernels, capsys, tmp_path):
    """Runs ``jaxcensor fit`` on a file or on text, and returns its rows and its messages."""

    def run(source, *options, status=0):
        if "\n" in source:
            (tmp_path / "data.csv").write_text(source, encoding="utf-8")
            source = tmp_path / "data.csv"
        assert main(["fit", str(source), "--format", "json", *map(str, options)]) == status
        output, messages = capsys.readouterr()
        return json.loads(output, parse_constant=pytest.fail) if output else None, messages

    return run
