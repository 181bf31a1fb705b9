"""The files that ship with the package: datasets (.csv) and studies (.toml)."""

from __future__ import annotations

from pathlib import Path

from jaxcensor._core.names import match_name

_FOLDER = Path(__file__).parent


def path(name: str, suffix: str | None = None) -> Path:
    """The file of the example of that name, among those with the suffix if one is given."""
    suffixes = (suffix,) if suffix else (".csv", ".toml")
    files = {file.stem: file for file in sorted(_FOLDER.iterdir()) if file.suffix in suffixes}
    return files[match_name("example", name, files)]
