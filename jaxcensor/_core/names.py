"""Names as people spell them: in any letter case, and with any hyphens or underscores. This imports no JAX."""

import difflib
import re
from collections.abc import Iterable

# The names of the laws in ``jaxcensor.parametric``.
LAWS = ("weibull", "lognormal", "loglogistic", "gamma", "gompertz", "lomax", "burr")
_ALIASES = {"type1": "typei", "type2": "typeii", "generalisedgamma": "generalizedgamma"}


def canonical(name: str) -> str:
    """The form that all spellings of a name share."""
    plain = re.sub(r"[-_\s]", "", name).lower()
    return _ALIASES.get(plain, plain)


def match_name(what: str, name: str, choices: Iterable[str]) -> str:
    """The choice that ``name`` spells. The error names the nearest one.

    >>> match_name("target", "Mean-Life", ["rate", "mean_life"])
    'mean_life'
    """
    by_key = {canonical(choice): choice for choice in choices}
    if canonical(name) in by_key:
        return by_key[canonical(name)]
    nearest = difflib.get_close_matches(canonical(name), by_key, n=1, cutoff=0.65)
    hint = f" Did you mean {by_key[nearest[0]]}?" if nearest else ""
    raise ValueError(f"unknown {what} {name!r}.{hint} The choices are: {', '.join(by_key.values()) or 'none'}")
