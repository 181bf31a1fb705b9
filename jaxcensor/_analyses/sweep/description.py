"""The identity of a run: everything that fixes its numbers except the number of replicates, in plain values.

Saved runs are matched by it, so it must not change. Whatever a study file can express is held as text. Anything else
goes under a key that is present only where it matters, so that runs saved without that key can still be resumed.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxcensor._analyses.sweep import axes
from jaxcensor._analyses.sweep.study import Study
from jaxcensor._core.display import without_address
from jaxcensor._formats import notation
from jaxcensor._formats.fingerprint import fingerprint
from jaxcensor._formats.libraries import library_name
from jaxcensor._formats.numpyro_families import arguments_of
from jaxcensor._models.parametric import laws
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._numerics.pytree import Pytree

_USUAL_GENERATOR = "threefry2x32"
_CODE = "code"


def identity(key: jax.Array | None, study: Study) -> dict[str, Any]:
    """What the manifest holds to identify a run. An exact run has no random key."""
    generator = _USUAL_GENERATOR if key is None else str(jax.random.key_impl(key))
    optional = {"key_impl": generator != _USUAL_GENERATOR and generator, "definitions": definitions(study)}
    return {
        "exact": key is None,
        "key": None if key is None else jax.random.key_data(key).tolist(),
        "study": describe(study),
        **{name: part for name, part in optional.items() if part},
    }


def describe(study: Study) -> dict[str, Any]:
    """The study as text. With the same ``definitions``, two studies of one description have the same numbers."""
    truth = lambda value: {name: _text(x) for name, x in value.items()} if isinstance(value, dict) else _text(value)
    baseline = study.baseline
    return {
        "model": _text(study.model),
        "designs": [_text(option.value) for option in study.designs],
        "truth": [truth(option.value) for option in study.truths],
        "priors": [[without_address(option.labels["prior"]), _text(option.value)] for option in study.priors],
        "targets": [axes.name_of(option.value) if _is_plain(option.value) else _CODE for option in study.targets],
        "estimators": list(map(without_address, study.estimators)),
        "losses": list(map(without_address, study.losses)),
        "level": study.level,
        "measures": list(dict.fromkeys(row.name for row in study.measures)),
        "baseline": baseline
        and {"priors": baseline.priors, "estimator": without_address(baseline.estimator or "") or None},
        **_settings(study),
    }


def _settings(study: Study) -> dict[str, Any]:
    """How the numbers are computed. A setting is listed only in a study whose numbers it changes."""
    sampler = {"method": "nuts", "sampler": study.sampler._asdict()} if study.sampler else {}
    return sampler | ({"resamples": study.resamples} if "bootstrap" in study.intervals else {})


def definitions(study: Study) -> dict[str, str]:
    """For each part that the description does not fix: its text, or the fingerprint of the user's code in it."""
    found = {}
    for part, value, is_described in _parts(study):
        if not _is_plain(value):
            try:
                found[part] = fingerprint(value)
            except ValueError as error:
                raise ValueError(
                    f"a folder cannot record {part}, to tell later whether it has changed: {error}. "
                    "Let it read only the numbers that it needs, or leave folder out"
                ) from None
        elif not is_described:
            found[part] = notation.to_text(value)
    return found


def _parts(study: Study) -> Iterator[tuple[str, Any, bool]]:
    """What a message calls each part, its value, and whether the description has its text."""
    yield "model", study.model, True
    options = {"design": study.designs, "truth": study.truths, "prior": study.priors, "target": study.targets}
    for kind, axis in options.items():
        for place, option in enumerate(axis, 1):
            name = f" ({without_address(option.labels[kind])})" if kind == "prior" else ""
            yield f"{kind} {place}{name}", option.value, True
    for kind, named in (("estimator", study.estimators), ("loss", study.losses)):
        for name, value in named.items():
            is_own_name = _is_plain(value) and re.sub(r" #\d+$", "", name) == axes.name_of(value)
            yield f"{kind} {without_address(name)!r}", value, is_own_name


def _text(value: Any) -> str:
    return notation.to_text(value) if _is_plain(value) else _CODE


def _is_plain(value: Any) -> bool:
    """Whether a value's text defines it: it holds only our classes, NumPyro's usual ones, numbers and words."""
    if isinstance(value, Parametric):
        return any(value is law for law in vars(laws).values())
    if arguments_of(value):
        return True
    if isinstance(value, Pytree):
        is_ours = (library_name(type(value)) or [None])[0] == "jaxcensor"
        return is_ours and all(_is_plain(getattr(value, field.name)) for field in dataclasses.fields(value))  # type: ignore[arg-type]
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, Mapping) else value))
    return value is None or isinstance(value, str | int | float | np.generic | np.ndarray | jax.Array)
