"""Priors, targets, designs, losses and models written as text, such as ``gamma(2, rate=1400)``.

The text is parsed and never evaluated. Its names are the classes that the public namespaces export, in any letter case
and with any hyphens or underscores, and its arguments are their fields. So a new class needs no change here.
"""

import ast
import dataclasses
import importlib
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxcensor._core.names import LAWS, canonical, match_name
from jaxcensor._core.targets import Cause, FixedCause, Named
from jaxcensor._formats.numpyro_families import NUMPYRO, arguments_of
from jaxcensor._models.axis import NumPyroPart
from jaxcensor._models.independent import Independent
from jaxcensor._models.numpyro_law.density import check_distribution
from jaxcensor._models.parametric.model import Parametric
from jaxcensor._models.series.model import Series
from jaxcensor._models.series.priors import ByCause

MAX_LENGTH = 100_000
_MOST_REPEATED = 1000
NAMED_TARGETS = (
    "rate",
    "mean_life",
    "life_variance",
    "censoring_odds",
    "failure_probability",
    "total_rate",
    "cause_probability",
    "odds_against_cause",
)
# These belong to the laws of ``jaxcensor.parametric``.
LAW_TARGETS = ("shape", "scale", "mu", "sigma")
NAMED_ESTIMATORS = ("mean", "median", "mode", "joint_mode", "mle")

_MODELS = ("Exponential", "Rayleigh", "Weibull", "GeneralizedGamma", "KoziolGreen", "CompetingRisks")
_NAMESPACES = {"prior": "priors", "target": "targets", "design": "designs", "loss": "losses", "belief": "beliefs"}

# Like the base class of each kind, these cannot be written as text.
_NEED_CODE = {("prior", "RatePrior"), ("loss", "Custom")}
_NUMPYRO_ALIASES = {"mean": "loc", "std": "scale", "lower": "low", "upper": "high"}
# The age by which a percentage has failed: b10, B0.1.
_B_LIFE = re.compile(r"(?<![\w.])[bB](\d\d?(?:\.\d+)?)(?![\w.(])")


def spelled(family: type) -> str:
    """A class's name as text spells it: ``beta_prime``, ``type_ii``."""
    return _snake_case(family.__name__)


def families(kind: str) -> dict[str, type]:
    """The classes of a kind (prior, target, design, loss, belief or model), by their names in text."""
    return {name: family(kind, name) for name in _class_names(kind)}


def family(kind: str, name: str) -> type:
    """The class of a kind that has this name."""
    return getattr(_namespace(kind), _class_names(kind)[match_name(kind, name, _class_names(kind))])


def build(family: type, positional: Iterable[Any] = (), named: Mapping[str, Any] | None = None) -> Any:
    """An instance of a family from plain values, with errors in terms of its fields."""
    fields = {field.name: field for field in dataclasses.fields(family)}
    usage = f"{spelled(family)}({', '.join(fields)})"
    given = list(positional)
    if len(given) > len(fields):
        raise ValueError(f"{usage} takes at most {len(fields)} values, got {len(given)}")
    values = dict(zip(fields, given, strict=False))
    for name, value in (named or {}).items():
        name = match_name(f"argument of {spelled(family)}", name, fields)
        if name in values:
            raise ValueError(f"{usage} got {name} twice")
        values[name] = value
    if missing := [
        name for name, field in fields.items() if name not in values and field.default is dataclasses.MISSING
    ]:
        raise ValueError(f"{usage} needs a value for {' and '.join(missing)}")
    for name, value in values.items():
        if fields[name].metadata.get("static"):
            values[name] = tuple(value) if isinstance(value, list) else value
        elif (isinstance(value, str) and name not in ("target", "on")) or (value is None and fields[name].default):
            raise ValueError(f"{name} in {usage} must be a number, got {value!r}")
    return family(**values)


def parse(kind: str, text: str) -> Any:
    """The prior, target, design, loss, estimator, belief or model that the text describes.

    Arguments are numbers, ``inf``, fractions such as ``1/600``, lists, words and other such descriptions.
    """
    try:
        return _described(kind, _syntax(text))
    except ValueError as error:
        raise ValueError(f"in {kind} {text[:200]!r}: {error}") from None


def parse_distribution(text: str) -> Any:
    """The law of one number: a one-rate prior, or where there is none of that name a NumPyro distribution."""
    try:
        word, call = _named_call(_syntax(text))
        return _nested(word, call, families("prior"), "prior")
    except ValueError as error:
        raise ValueError(f"in prior {text[:200]!r}: {error}") from None


def parts_of(text: str) -> dict[str, str]:
    """The text of each prior in ``shape=gamma(4, 2); b10=log-normal(10, 1)``, by name."""
    pairs = [
        (name.strip(), prior.strip()) for name, _, prior in (x.partition("=") for x in text.split(";") if x.strip())
    ]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"a parameter has two priors in {text[:200]!r}")
    return dict(pairs)


def to_text(value: Any) -> str:
    """The text that ``parse`` reads back as ``value``."""
    if isinstance(value, Independent):
        return "; ".join(f"{name}={to_text(value.parts[name])}" for name in shape_first(value.parts))
    if isinstance(value, ByCause):
        return to_text(value.causes)
    if isinstance(value, FixedCause):
        return to_text(Cause(value.j, value.target))
    if isinstance(value, NumPyroPart):
        return to_text(value.distribution)
    if isinstance(value, Named):
        return value.name
    if isinstance(value, Parametric):
        return repr(value).removeprefix("jaxcensor.parametric.")
    if names := arguments_of(value):
        return f"{spelled(type(value))}({to_text({name: getattr(value, name) for name in names})})"
    if dataclasses.is_dataclass(value):
        fields = [field for field in dataclasses.fields(value) if getattr(value, field.name) is not None]
        named = len(dataclasses.fields(value)) > 1
        arguments = ", ".join(f"{field.name}=" * named + to_text(getattr(value, field.name)) for field in fields)
        return spelled(type(value)) + (f"({arguments})" if arguments else "")
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={to_text(item)}" for name, item in value.items())
    if hasattr(value, "dtype"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(to_text, value))}]"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def shape_first(names: Iterable[str]) -> list[str]:
    """The keys of a dictionary of priors in a fixed order, shape first, whatever order JAX has put them in."""
    return sorted(names, key=lambda name: (name != "shape", name))


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _namespace(kind: str) -> Any:
    return importlib.import_module("jaxcensor" if kind == "model" else f"jaxcensor.{_NAMESPACES[kind]}")


def _class_names(kind: str) -> dict[str, str]:
    """The class names of a kind, by their spelling in text. No class is loaded, so one model imports no other."""
    exported = _MODELS if kind == "model" else _namespace(kind).__all__
    classes = (name for name in exported if name[0].isupper() and name.lower() != kind)
    return {_snake_case(name): name for name in classes if (kind, name) not in _NEED_CODE}


def _syntax(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the text is longer than the limit of {MAX_LENGTH:,} characters")
    text = _B_LIFE.sub(r"life_quantile(\1e-2)", re.sub(r"(?<=[A-Za-z]{2})-(?=\w)", "_", " ".join(text.split())))
    try:
        return ast.parse(text, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError("expected a name, or a name with values in brackets, such as gamma(2, 1400)") from None


def _named_call(node: ast.expr) -> tuple[str, ast.Call]:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        raise ValueError("expected a name, or a name with values in brackets, such as gamma(2, 1400)")
    return call.func.id, call


def _described(kind: str, node: ast.expr) -> Any:
    word, call = _named_call(node)
    namespace = "loss" if kind == "estimator" else kind
    if kind == "model" and canonical(word) in LAWS and not (call.args or call.keywords):
        return getattr(importlib.import_module("jaxcensor.parametric"), canonical(word))
    if kind == "model" and canonical(word) == "series":
        return _series(call)
    if kind == "target" and re.search(r"_\d+$", word) and not (call.args or call.keywords):
        # The name of one cause of a series, which the model checks.
        return word
    words = {"target": NAMED_TARGETS + LAW_TARGETS, "estimator": NAMED_ESTIMATORS, "model": LAWS}.get(kind, ())
    name = match_name(kind, word, [*_class_names(namespace), *words])
    if name in _class_names(namespace):
        return _instance(family(namespace, name), call)
    if call.args or call.keywords:
        raise ValueError(f"{name} takes no values")
    return name


def _series(call: ast.Call) -> Series:
    match call:
        case ast.Call(args=[ast.List(elts=laws)], keywords=[]) | ast.Call(args=laws, keywords=[]):
            return Series(tuple(_described("model", law) for law in laws))
    raise ValueError("series takes a law for each cause, as in series([weibull, exponential])")


def _instance(family: type, call: ast.Call) -> Any:
    return build(family, *_arguments(call))


def _arguments(call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    if any(keyword.arg is None for keyword in call.keywords):
        raise ValueError("each value needs a position or a name")
    named = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    if len(named) < len(call.keywords):
        raise ValueError("a value is given twice")
    return [*map(_value, call.args)], named


def _nested(word: str, call: ast.Call, known: Mapping[str, type], what: str = "name") -> Any:
    """One of our own classes, or else a NumPyro distribution."""
    theirs = {_snake_case(name): name for name in NUMPYRO}
    if (name := match_name(what, word, [*theirs, *known])) in known:
        return _instance(known[name], call)
    import numpyro.distributions as dist

    fields, (positional, named) = NUMPYRO[theirs[name]], _arguments(call)
    named = {_NUMPYRO_ALIASES.get(key, key): value for key, value in named.items()}
    values = vars(build(dataclasses.make_dataclass(theirs[name], fields), positional, named))
    if not all(isinstance(value, int | float) for value in values.values()):
        raise ValueError(f"{name}({', '.join(fields)}) takes one number for each")
    distribution = getattr(dist, theirs[name])(**{key: float(x) for key, x in values.items()}, validate_args=False)
    check_distribution(distribution)
    return distribution


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=bool() | str() | None as plain):
            return plain
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308 or isinstance(number, float):
            return float(number) if abs(number) >= 2**31 else number
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant() | ast.Name() as operand):
            return _number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Div(), left=ast.Constant() | ast.UnaryOp() as top, right=bottom) if _number(bottom):
            return _number(top) / _number(bottom)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return _items(items)
        case ast.Name(id=word):
            if canonical(word) in ("inf", "infinity"):
                return math.inf
            if canonical(word) in map(canonical, _class_names("prior")):
                return _described("prior", node)
            return word
        case ast.Call(func=ast.Name(id=word)):
            return _nested(word, node, families("prior") | families("target") | families("design"))
    raise ValueError("a value must be a number, a list, a word, or a name with values in brackets")


def _items(nodes: list[ast.expr]) -> list[Any]:
    """A list, in which ``0*19`` stands for 19 zeros, as in papers."""
    items: list[Any] = []
    for node in nodes:
        match node:
            case ast.BinOp(op=ast.Mult(), left=ast.Constant() as item, right=ast.Constant(value=int() as count)):
                if len(items) + count > _MOST_REPEATED:
                    raise ValueError(f"a list with repeats may hold at most {_MOST_REPEATED:,} numbers")
                items += [_number(item)] * count
            case _:
                items.append(_value(node))
    return items


def _number(node: ast.expr) -> float:
    value = _value(node)
    if not isinstance(value, int | float):
        raise ValueError(f"expected a number, got {value!r}")
    return value
