"""Priors saved as versioned JSON. The families are those that ``jaxcensor.priors`` exports, and need no code here."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcensor._core import checks
from jaxcensor._formats import notation
from jaxcensor._formats.numpyro_families import NUMPYRO, SYMMETRIC, arguments_of
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.general_priors import is_prior_dictionary
from jaxcensor._models.prior import Prior
from jaxcensor._numerics.batching import batch_shape
from jaxcensor._numerics.pytree import as_leaf

FORMAT, VERSION = "jaxcensor-prior", 2
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_TRUNCATED = {
    "TwoSidedTruncatedDistribution": ("low", "high"),
    "LeftTruncatedDistribution": ("low",),
    "RightTruncatedDistribution": ("high",),
}


def save_prior(prior: Prior | Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a prior to a JSON file, with every digit, for ``load_prior`` or the command line to read.

    Args:
        prior: One of ``jaxcensor.priors``, which may be a batch; or a dictionary of priors by parameter. A dictionary
            may also hold the common NumPyro distributions, plain or truncated.
        path: The file to write. An existing file is replaced.

    Raises:
        ValueError: If the prior is invalid, or numbers alone do not define it, as with ``Custom``, a function or a
            class of your own.
        OSError: If the file cannot be written.

    Example:
        >>> import tempfile
        >>> import jaxcensor as jc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.save_prior(jc.priors.Gamma(2, 1400), f"{folder}/prior.json")
        ...     jc.load_prior(f"{folder}/prior.json")
        Gamma(shape=2.0, rate=1400.0)
    """
    if not isinstance(prior, Prior) and not is_prior_dictionary(prior):
        kind = type(prior).__name__
        raise ValueError(
            f"prior must come from jaxcensor.priors (a fit has it as .prior), or be a dictionary of priors; got {kind}"
        )
    _validate(prior)
    # Version 2 added dictionaries. Any other prior is written as earlier releases read it.
    version, body = (1, _encode_prior(prior)) if isinstance(prior, Prior) else (2, _encode_dictionary(prior))
    document = {"format": FORMAT, "version": version, "prior": body}
    Path(path).write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def load_prior(path: str | os.PathLike[str]) -> Prior | dict[str, Any]:
    """Read a prior that ``save_prior`` wrote. The file is only data: nothing in it is run.

    Args:
        path: The JSON file.

    Returns:
        The prior, or the dictionary of priors, that was saved.

    Raises:
        ValueError: If the file is not a saved prior, holds an invalid one, or is of a newer version of the format.
        OSError: If the file cannot be read.
    """
    content = Path(path).read_bytes()
    try:
        prior = _decode_whole(_body(json.loads(content, parse_int=float, object_pairs_hook=_without_repeats)))
        _validate(prior)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved prior: it is not valid JSON ({error})") from None
    except ValueError as error:
        raise ValueError(f"in {path}: {error}") from None
    return prior


def _validate(prior: Prior | Mapping[str, Any]) -> None:
    parts = (
        [prior] if isinstance(prior, Prior) else [x if isinstance(x, Prior) else NumPyroPart(x) for x in prior.values()]
    )
    for part in parts:
        part.check()
    batch_shape(parts)


def _encode_dictionary(parts: Mapping[str, Any]) -> dict[str, Any]:
    encode = lambda part: _encode_prior(part) if isinstance(part, Prior) else _encode_numpyro(part)
    return {"dictionary": {str(name): encode(part) for name, part in parts.items()}}


def _encode_numpyro(distribution: Any) -> dict[str, Any]:
    name = type(distribution).__name__
    if name in _TRUNCATED:
        bounds = {end: _encode(name, end, getattr(distribution, end)) for end in _TRUNCATED[name]}
        return _encode_numpyro(distribution.base_dist) | {"truncated": bounds}
    if not arguments_of(distribution):
        raise ValueError(f"a {name} cannot be saved: of NumPyro's distributions a file holds {', '.join(NUMPYRO)}")
    return {
        "numpyro": name,
        "parameters": {key: _encode(name, key, getattr(distribution, key)) for key in NUMPYRO[name]},
    }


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


def _decode_whole(entry: Any) -> Any:
    match entry:
        case {"dictionary": dict(parts), **others} if parts and not others:
            is_numpyro = lambda part: isinstance(part, dict) and "numpyro" in part
            return {
                name: (_decode_numpyro if is_numpyro(part) else _decode_prior)(part) for name, part in parts.items()
            }
    return _decode_prior(entry)


def _decode_numpyro(entry: dict[str, Any]) -> Any:
    import numpyro.distributions as dist

    def numbers(values: Any, *choices: tuple[str, ...]) -> dict[str, Any]:
        if not isinstance(values, dict) or set(values) not in map(set, choices):
            raise ValueError(f"expected an object with {' and '.join(choices[0])}, got {json.dumps(values)[:80]}")
        if not all(map(_is_numeric, (decoded := {key: _decode(key, x) for key, x in values.items()}).values())):
            raise ValueError(
                f"each of {', '.join(values)} must be a number, or a list of numbers with rows of one length"
            )
        return {key: as_leaf(x) for key, x in decoded.items()}

    if set(entry) - {"numpyro", "parameters", "truncated"}:
        raise ValueError('a NumPyro prior has "numpyro", "parameters" and perhaps "truncated", and no more')
    names = checks.choose("NumPyro distribution", entry["numpyro"], NUMPYRO)
    plain = getattr(dist, entry["numpyro"])(**numbers(entry.get("parameters"), names))
    if "truncated" not in entry:
        return plain
    if entry["numpyro"] not in SYMMETRIC:
        raise ValueError(f"only {', '.join(SYMMETRIC)} can be truncated, and not {entry['numpyro']}")
    return dist.TruncatedDistribution(plain, **numbers(entry["truncated"], *_TRUNCATED.values()))


def _decode_prior(entry: Any) -> Prior:
    match entry:
        case {"family": str(family), "parameters": dict(values), **others} if not others:
            decoded = {name: _decode(name, value) for name, value in values.items()}
            kind = notation.family("prior", family)
            for field in dataclasses.fields(kind):
                if "floor" in field.metadata and not _is_numeric(decoded.get(field.name, 0.0)):
                    raise ValueError(f"{field.name} must be a number, or a list of numbers with rows of one length")
                if field.type in (int, "int") and isinstance(x := decoded.get(field.name), float) and x.is_integer():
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
