"""The files that ship with the package: datasets (.csv) and studies (.toml)."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def path(name: str, suffix: str | None = None) -> Path:
    """The file of the example of that name, among those with the suffix if one is given."""
    from jaxcensor._analyses.notation import choose

    suffixes = (suffix,) if suffix else (".csv", ".toml")
    files = {file.stem: file for file in sorted(_FOLDER.iterdir()) if file.suffix in suffixes}
    return files[choose("example", name, files)]
