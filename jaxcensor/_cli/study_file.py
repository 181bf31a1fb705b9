"""Study files: TOML that is read as data and never evaluated."""

import contextlib
import dataclasses
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jaxcensor as jc
from jaxcensor._analyses.sweep.grid import MAX_REPLICATES, grid
from jaxcensor._analyses.sweep.study import Study, build_study
from jaxcensor._core.checks import whole_number
from jaxcensor._core.names import LAWS, canonical, match_name
from jaxcensor._core.targets import b_life
from jaxcensor._formats import notation
from jaxcensor._reader.decoding import UNREADABLE, decode

FORMAT_VERSION = 1
MAX_BYTES = 2**20
MAX_SEED = 2**63 - 1

_REQUIRED = ("truth", "designs", "priors")
_SETTINGS = ("format_version", "title", "seed", "replicates", "exact", "model", "level", "baseline")
_METHOD = ("method", "sampler", "resamples")
_KEYS = (*_SETTINGS, *_REQUIRED, "targets", "estimators", "losses", "measures", *_METHOD)
_TYPOGRAPHIC = {
    "\u201c\u201d\u2018\u2019": "straight quotes",
    "\xa0\u202f": "ordinary spaces",
    "\u2212\u2013": "a plain minus",
}


@dataclasses.dataclass(frozen=True)
class StudyFile:
    """A study, how to run it, and the text that said so."""

    study: Study
    seed: int
    replicates: int
    exact: bool
    title: str
    text: str


def read_study(path: Path) -> StudyFile:
    """The study in a file. An error names the file, and the line and key where it can."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(f"a study file may hold at most {MAX_BYTES:,} bytes; grids keep a large study short")
        text = re.sub(r"\r+\n?", "\n", decode(content)[0]).rstrip("\x1a")
        document = _load(text)
        models = [canonical(str(x)) for key, x in document.items() if canonical(key) == "model"]
        return _Parser(text, path.parent, "".join(models[:1])).parse(document)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _load(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("lists or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        hints = [f" Use {plain}." for marks, plain in _TYPOGRAPHIC.items() if set(marks) & set(line)]
        shown = f": {line.strip()[:200]!r}." if line else "."
        raise ValueError(f"not valid TOML: {error}{shown}{''.join(hints)}") from None


@dataclasses.dataclass(frozen=True)
class _Parser:
    text: str
    folder: Path
    model: str

    @property
    def is_series(self) -> bool:
        return self.model.startswith("series(")

    def parse(self, document: dict[str, Any]) -> StudyFile:
        version = document.get("format_version", FORMAT_VERSION)
        if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
            raise ValueError(
                f"format_version is {version!r}, and this jaxcensor reads 1 to {FORMAT_VERSION}: upgrade it"
            )
        readers: dict[str, Callable[[Any], Any]] = {
            "format_version": int,
            "title": lambda value: _of_type(value, str, "text"),
            "seed": check_seed,
            "replicates": lambda value: whole_number("replicates", value, MAX_REPLICATES),
            "exact": lambda value: _of_type(value, bool, "true or false"),
            "model": lambda value: self._record("model", value),
            "level": lambda value: _of_type(value, float, "a number between 0 and 1"),
            "baseline": lambda value: _of_type(value, str | dict, "a name or a table"),
            "method": lambda value: _of_type(value, str, "'exact' or 'nuts'"),
            "sampler": lambda value: _of_type(value, dict, "a table such as { draws = 2000 }"),
            "resamples": lambda value: _of_type(value, int | float, "a whole number"),
            "truth": lambda value: [self._truth(item) for item in _listed(value)],
            "priors": self._priors,
            "measures": lambda value: [_of_type(item, str, "a name") for item in _listed(value)],
        }
        kinds = {"designs": "design", "targets": "target", "estimators": "estimator", "losses": "loss"}
        values: dict[str, Any] = {}
        for written, value in document.items():
            with self._at(written):
                name = match_name("key", written, _KEYS)
                if name in values:
                    raise ValueError(f"{name} is given twice")
                values[name] = (
                    [self._record(kinds[name], x) for x in _listed(value)] if name in kinds else readers[name](value)
                )
        if missing := [name for name in _REQUIRED if name not in values]:
            raise ValueError(f"the study needs {' and '.join(missing)}")
        values.pop("format_version", None)
        seed, replicates = values.pop("seed", 0), values.pop("replicates", 10_000)
        exact, title = values.pop("exact", False), values.pop("title", "")
        with self._at():
            study = build_study(values.pop("model", jc.Exponential()), **values)
        return StudyFile(study, seed, replicates, exact, title, self.text)

    @contextlib.contextmanager
    def _at(self, key: str = "") -> Iterator[None]:
        """Put the place before any error: the key, and the line of the word that the message quotes, or of the key."""
        try:
            yield
        except ValueError as error:
            code = re.sub(r"(?m)^\s*#.*", lambda comment: "\n" * comment[0].count("\n"), self.text)
            start = re.search(rf"""(?m)^[ \t\[]*["']?{re.escape(key)}["']?\s*[=.\]]""", code) if key else None
            found = start
            if quoted := re.search(r"(?<!\w)'([^']+)'", str(error)):
                word = re.compile(rf"(?<!\w){re.escape(quoted[1])}(?!\w)")
                found = word.search(code, start.start() if start else 0) or start
            lines = [] if found is None else [code.count("\n", 0, found.start()) + 1]
            place = ", ".join([*(f"line {line}" for line in lines), *[key] * bool(key)])
            raise ValueError(f"{place}: {error}" if place else str(error)) from None

    def _record(self, kind: str, value: Any) -> Any:
        """Text, or a table with a ``family`` and its fields, in which lists are crossed."""
        if isinstance(value, dict):
            fields = dict(value)
            family = next((name for name in fields if canonical(name) == "family"), None)
            if family is None:
                for name in fields:
                    if canonical(name) not in _fields_of(kind):
                        match_name("key", name, ["family", *["file"] * (kind == "prior")])
                raise ValueError(f"a table for a {kind} needs a family")
            chosen = notation.family(
                "loss" if kind == "estimator" else kind, _of_type(fields.pop(family), str, "a name")
            )
            if "distribution" in fields:
                fields["distribution"] = self._part(_of_type(fields["distribution"], str | dict, "one distribution"))
            if "design" in fields:
                fields["design"] = self._record("design", fields["design"])
            return notation.build(chosen, named=fields) if kind == "model" else grid(chosen, **fields)
        return notation.parse(kind, _of_type(value, str, "text or a table"))

    def _prior(self, value: Any) -> Any:
        if isinstance(value, list) and self.is_series:
            return [*map(self._prior, value)]
        if _is_by_parameter(value):
            return {name: self._part(item) for name, item in value.items()}
        if isinstance(value, str) and canonical(value) == "default":
            return None
        if isinstance(value, str) and "=" in value.partition("(")[0] and not value.lower().endswith(".json"):
            return {name: self._part(text) for name, text in notation.parts_of(value).items()}
        if isinstance(value, dict) and set(value) == {"file"}:
            return self._saved_prior(_of_type(value["file"], str, "the name of a file"))
        if isinstance(value, str) and value.lower().endswith(".json"):
            return self._saved_prior(value)
        return self._record("prior", value)

    def _part(self, value: Any) -> Any:
        """The prior of one parameter."""
        is_text = isinstance(value, str) and not value.lower().endswith(".json")
        return notation.parse_distribution(value) if is_text else self._prior(value)

    def _saved_prior(self, name: str) -> Any:
        if not (path := self.folder / name).is_file():
            raise ValueError(f"there is no saved prior {name!r} in {self.folder.resolve()}")
        return jc.load_prior(path)

    def _priors(self, value: Any) -> Any:
        if not isinstance(value, dict) or "family" in value or "file" in value:
            return [self._prior(item) for item in _listed(value)]
        # With one rate, such keys can only be the names of priors.
        if _is_by_parameter(value) and {"shape", "sigma"} & set(value) and (self.model in LAWS or self.is_series):
            return self._prior(value)
        found = {}
        for name, item in value.items():
            if UNREADABLE in name:
                raise ValueError(f"the name {name!r} is in an unknown encoding: save the file as UTF-8")
            try:
                found[name] = self._prior(item)
            except ValueError as error:
                misplaced = f" (above [priors] is the place for {name})" * (name in _KEYS)
                raise ValueError(f"{error}, for the prior {name!r}{misplaced}") from None
        return found

    def _truth(self, value: Any) -> Any:
        if isinstance(value, list) and self.is_series:
            return [*map(self._truth, value)]
        is_parameters = isinstance(value, dict) and not {"family", "file"} & set(map(canonical, value))
        return value if is_parameters and not _is_by_parameter(value) else self._prior(value)


def check_seed(value: Any) -> int:
    """A seed, which may be 0."""
    if type(value) is not int or not 0 <= value <= MAX_SEED:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, got {value!r}")
    return value


def _is_by_parameter(value: Any) -> bool:
    """Whether a table holds a prior under the name of each parameter, or of a target that stands for one."""
    is_name = lambda name: name in (*notation.LAW_TARGETS, *notation.NAMED_TARGETS) or b_life(name)
    pairs = value.items() if isinstance(value, dict) else ()
    is_prior = lambda item: isinstance(item, dict) or (isinstance(item, str) and re.search("[A-Za-z]{3}", item))
    return bool(pairs) and all(is_name(name) and is_prior(item) for name, item in pairs)


def _fields_of(kind: str) -> set[str]:
    families = notation.families("loss" if kind == "estimator" else kind).values()
    return {canonical(field.name) for family in families for field in dataclasses.fields(family)}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _of_type(value: Any, kind: Any, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"expected {wanted}, got {value!r:.100}")
    return value
