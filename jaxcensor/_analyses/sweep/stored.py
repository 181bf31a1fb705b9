"""The table in a run's folder: ``results.csv``, and what the manifest adds so that it reads back as it was."""

from __future__ import annotations

import hashlib
import io
import math
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcensor._analyses.sweep.long_table import NAMES, NUMBERS, LongTable, Outline
from jaxcensor._analyses.sweep.result import SweepResult, result_of, table_of
from jaxcensor._core.names import canonical
from jaxcensor._formats import tables
from jaxcensor._formats.checkpoint import MANIFEST, TABLE, RunFolder, as_folder, parse_manifest

_REPAIR = "run the sweep again in this folder, which writes the table afresh"
_COUNTS = ("n", "failures", "cause", "j")


def write_result(folder: RunFolder, result: SweepResult, notes: Mapping[str, Any]) -> None:
    """Write the table, and then the manifest with its checksum and its labels."""
    content, table = result.to_csv().encode(), table_of(result)
    outline = table.outline
    record = {
        "sha256": hashlib.sha256(content).hexdigest(),
        "dtype": table.numbers["value"].dtype.name,
        "labels": [{name: list(map(_to_json, column)) for name, column in axis.items()} for axis in outline.labels],
        "uses_prior": outline.uses_prior,
        "of_estimator": outline.of_estimator,
    }
    folder.write(TABLE, content)
    folder.write_manifest(result.replicates or 0, **notes, table=record)


def load_sweep(folder: str | os.PathLike[str]) -> SweepResult:
    """Read the result of a finished run of ``sweep(..., folder=...)`` or of ``jaxcensor sweep --out``.

    It needs none of the study's code, and runs nothing that the folder holds.

    Args:
        folder: The folder of the run. While more replicates are being added, it holds the last finished table.

    Returns:
        The ``SweepResult`` that the run gave, to every digit.

    Raises:
        ValueError: If the folder holds no run, or one that is unfinished, damaged or of a newer format.
    """
    path = as_folder(folder)
    if not (path / MANIFEST).is_file():
        reason = f"it has no {MANIFEST}" if path.is_dir() else "there is no such folder"
        raise ValueError(f"{path} is not the folder of a sweep: {reason}")
    manifest = parse_manifest(path, "restore a copy of it")
    is_exact, has_table = manifest.get("exact"), (path / TABLE).is_file()
    if not (manifest["replicates"] or "table" in manifest or (is_exact and has_table)):
        raise ValueError(f"the run in {path} has not finished: wait for it, or resume it with the same call or command")
    if not has_table:
        raise ValueError(f"{path / TABLE} is missing: {_REPAIR}")
    try:
        return result_of(_read(manifest, (path / TABLE).read_bytes(), None if is_exact else manifest["replicates"]))
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        raise ValueError(f"{path / TABLE} is damaged, or is not the table of its {MANIFEST}: {_REPAIR}") from None


def _read(manifest: dict[str, Any], content: bytes, replicates: int | None) -> LongTable:
    import pandas as pd

    record, study = manifest.get("table"), manifest["study"]
    if not content.endswith(b"\n") or (record and record["sha256"] != hashlib.sha256(content).hexdigest()):
        raise ValueError
    frame = pd.read_csv(io.BytesIO(content), dtype=object, na_filter=False)
    text = {str(name): frame[name].to_numpy() for name in frame}
    sizes = [len(study[axis]) for axis in ("designs", "truth", "priors", "targets")]
    shape = (*sizes, len(frame) // math.prod(sizes))
    if record:
        labels = [{name: list(map(_from_json, column)) for name, column in axis.items()} for axis in record["labels"]]
        outline = Outline(shape, labels, record["uses_prior"], record["of_estimator"])
    else:
        outline = _outline_from_text(text, shape, manifest)
    number = lambda name: np.where(text[name] == "", "nan", text[name]).astype(float)
    numbers = {
        "value": number("value").astype(record["dtype"] if record else float),
        "mcse": number("mcse"),
        "used": number("used") if replicates is None else text["used"].astype(np.int64),
        "note": text["note"],
    }
    table = LongTable(outline, numbers, replicates)
    is_whole = list(table.columns) == list(text) and {len(x) for x in table.columns.values()} == {len(frame)}
    if not is_whole or (replicates and numbers["used"].max() > replicates):
        raise ValueError
    return table


def _to_json(label: Any) -> Any:
    """A label for JSON, which has no infinity or NaN. Their bare names would be read back as text."""
    label = label.item() if isinstance(label, np.generic) else label
    return {"float": str(label)} if isinstance(label, float) and not math.isfinite(label) else label


def _from_json(label: Any) -> Any:
    return float(label["float"]) if isinstance(label, dict) else label


def _outline_from_text(text: dict[str, np.ndarray], shape: tuple[int, ...], manifest: dict[str, Any]) -> Outline:
    """For a manifest with no record of its table. Such a run came from a study file, and so has no user's function."""
    source = {canonical(key): repr(part) for key, part in tomllib.loads(manifest.get("source") or "").items()}
    labels: list[dict[str, list[Any]]] = [{} for _ in shape]
    axis = 0
    for name in list(text)[: -len(NUMBERS)]:
        axis = NAMES.get(name, 1 if axis == 0 and name.startswith("true_") else axis)
        by_option = np.moveaxis(text[name].reshape(shape), axis, 0).reshape(shape[axis], -1)
        if (by_option != by_option[:, :1]).any():
            raise ValueError
        cells = [tables.from_csv_text(cell) or None for cell in by_option[:, 0]]
        written = source.get(("designs", "truth", "priors", "targets", "")[axis], "")
        labels[axis][name] = cells if name in NAMES.keys() - {"cause"} else _as_numbers(name, cells, written)
    estimators, measures = labels[-1]["estimator"], labels[-1]["measure"]
    if list(dict.fromkeys(measures)) != manifest["study"]["measures"]:
        raise ValueError
    uses_prior = [name.partition(" #")[0] != "mle" for name in estimators]
    return Outline(shape, labels, uses_prior, [not re.search("coverage|length", name) for name in measures])


def _as_numbers(name: str, cells: list[str | None], written: str) -> list[Any]:
    """CSV has 2 for 2.0, so only the way that the study file wrote a field tells a whole number from a float."""
    field = re.sub("^(true|design|truth|prior|target)_", "", name)
    values = re.findall(rf"\b{re.escape(field)}'?\s*[:=]\s*(\[[^]]*|[^,)}}]*)", written)
    is_float = re.search(r"\d[.e]|\d/", " ".join(values) if values or field in _COUNTS else written)

    def number(cell: str | None) -> Any:
        try:
            return cell and (int(cell) if cell.lstrip("-").isdigit() and not is_float else float(cell))
        except ValueError:
            return cell

    return list(map(number, cells))
