"""The files that ship with the package: datasets (.csv) and studies (.toml)."""

from __future__ import annotations

from pathlib import Path

from jaxcensor._core.names import match_name

_FOLDER = Path(__file__).parent


def path(name: str, suffix: str | None = None) -> Path:
    """Find the file of an example dataset or study, for instance to copy it as a template.

    Args:
        name: The example's name, such as ``"fans"`` or ``"quick"``.
        suffix: ``".csv"`` to look only among the datasets, or ``".toml"`` to look only among the study files.

    Returns:
        The path of the file inside the installed package.

    Raises:
        ValueError: If no example has this name. The message lists the names.
    """
    suffixes = (suffix,) if suffix else (".csv", ".toml")
    files = {file.stem: file for file in sorted(_FOLDER.iterdir()) if file.suffix in suffixes}
    return files[match_name("example", name, files)]
