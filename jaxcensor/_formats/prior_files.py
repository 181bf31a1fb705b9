"""Priors saved as versioned JSON. The families are those that ``jaxcensor.priors`` exports, and need no code here."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxcensor._formats import notation
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import batch_shape

FORMAT, VERSION = "jaxcensor-prior", 1
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}


def save_prior(prior: Prior, path: str | os.PathLike[str]) -> None:
    """Write a prior, or a batch of them, to a JSON file with every digit.

    A ``Custom`` prior holds a NumPyro object, and is refused.
    """
    if not isinstance(prior, Prior):
        raise ValueError(f"prior must come from jaxcensor.priors (a fit has it as .prior), got {type(prior).__name__}")
    _validate(prior)
    document = {"format": FORMAT, "version": VERSION, "prior": _encode_prior(prior)}
    Path(path).write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def load_prior(path: str | os.PathLike[str]) -> Prior:
    """Read a prior that ``save_prior`` wrote. A damaged file, or one of a newer version, raises ``ValueError``."""
    content = Path(path).read_bytes()
    try:
        prior = _decode_prior(_body(json.loads(content, parse_int=float, object_pairs_hook=_without_repeats)))
        _validate(prior)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved prior: it is not valid JSON ({error})") from None
    except ValueError as error:
        raise ValueError(f"in {path}: {error}") from None
    return prior


def _validate(prior: Prior) -> None:
    prior.check()
    batch_shape(prior)


def _encode_prior(prior: Prior) -> dict[str, Any]:
    name = type(prior).__name__
    if type(prior) not in notation.families("prior").values():
        raise ValueError(f"a {name} prior cannot be saved: only the families of jaxcensor.priors can be read back")
    values = {field.name: getattr(prior, field.name) for field in dataclasses.fields(prior)}  # type: ignore[arg-type]
    return {"family": name, "parameters": {key: _encode(name, key, x) for key, x in values.items() if x is not None}}


def _encode(family: str, name: str, value: Any) -> Any:
    if isinstance(value, Prior):
        return _encode_prior(value)
    if isinstance(value, list | tuple):
        return [_encode(family, name, item) for item in value]
    if isinstance(value, int | float):
        return value if math.isfinite(value) else str(value)
    if hasattr(value, "dtype"):
        return _encode(family, name, np.asarray(value).tolist())
    raise ValueError(
        f"a {family} prior cannot be saved: its {name} is a {type(value).__name__}, and a file holds only numbers. "
        "Keep the code that builds it, or fit a family to it with jaxcensor.elicit"
    )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return found


def _body(document: Any) -> Any:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'this is not a saved prior: "format" must be "{FORMAT}"')
    version = document.get("version")
    if not isinstance(version, float) or not version.is_integer() or version < 1:
        raise ValueError(f'"version" must be a whole number from 1, got {version!r}')
    if version > VERSION:
        raise ValueError(f"the file has version {version:g}, and this jaxcensor reads up to {VERSION}: upgrade it")
    return document.get("prior")


def _decode_prior(entry: Any) -> Prior:
    match entry:
        case {"family": str(family), "parameters": dict(values), **others} if not others:
            decoded = {name: _decode(name, value) for name, value in values.items()}
            kind = notation.family("prior", family)
            for field in dataclasses.fields(kind):
                if "floor" in field.metadata and not _is_numeric(decoded.get(field.name, 0.0)):
                    raise ValueError(f"{field.name} must be a number, or a list of numbers with rows of one length")
                if field.type is int and isinstance(x := decoded.get(field.name), float) and x.is_integer():
                    decoded[field.name] = int(x)
            return notation.build(kind, named=decoded)
    raise ValueError('a prior must be an object with "family" (a name) and "parameters" (an object), and no more')


def _decode(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return _decode_prior(value)
    if isinstance(value, list):
        return [_decode(name, item) for item in value]
    if isinstance(value, float) or value in _INFINITIES:
        return _INFINITIES.get(value, value)  # type: ignore[arg-type]
    raise ValueError(f"{name} must be a number, got {json.dumps(value)[:80]}")


def _is_numeric(value: Any) -> bool:
    return all(isinstance(item, float) for item in np.array(value, dtype=object).flat)
