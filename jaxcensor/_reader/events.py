"""Which rows are failures. A coding is taken from the words, the flag or an obvious name, and is never guessed."""

import re
import unicodedata

import numpy as np

from jaxcensor._reader import names
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column

_FAILED = names.words("f fail failed fails failure event dead death died deceased broken uncensored relapse exact")
_PLAINLY_CENSORED = names.words(
    "cens censor censored censoring rightcensored suspended suspension survived survivor surviving alive running "
    "stillrunning working operating inservice withdrawn unfailed notfailed nofailure noevent"
)
_CENSORED = _PLAINLY_CENSORED | {"c", "s", "rc", "susp"}
_NO_CAUSE = _PLAINLY_CENSORED | names.words("0 none na nan ok okay good intact pass passed nofault stillworking")
_YES, _NO = names.words("1 yes y true t"), names.words("0 no n false")
_MISSING = frozenset(["", "na", "nan", "null", "missing", "unknown", "value", "ref", "div0", "num"])
_STATUS_NAME = re.compile("status|cens|event|fail(?!uredate|uretime)|suspen|death|dead|died|surviv|alive")
_GROUP_NAME = re.compile("group|batch|lot|arm|site|unit|id$|test|treat|sex|line|plant|machine")


def word(text: str) -> str:
    """A code in one spelling: "Failed." is "failed", and "1.0" is "1"."""
    try:
        number = float(unicodedata.normalize("NFKC", text).replace(",", "."))
    except ValueError:
        return names.key(text)
    return repr(number + 0.0).removesuffix(".0")


def failed(column: Column, role: str, values: str | None, faults: Faults) -> np.ndarray:
    """Which rows are failures, with a note that shows how each code was read.

    ``role`` is "event" or "censored", for what 1 and yes mean, or "coding" where the column's name leaves that open.
    ``values`` are the codes, joined by commas, that the user says have that meaning.
    """
    texts, codes = column.distinct
    words = [word(text) for text in texts]
    meanings = _by_convention(words, column, role) if values is None else _by_value(words, column, role, values)
    unread = np.array([meaning is None for meaning in meanings])[codes]
    flag = "censored" if role == "censored" else "event"
    problem = f"says neither failed nor censored (--{flag} {column.typed}=VALUE names a code)"
    faults.report(unread, column, problem)
    read_as = lambda meaning: listed([text for text, found in zip(texts, meanings, strict=True) if found is meaning])
    faults.notes.append(f"In column {column.name!r}, failed: {read_as(True)}; censored: {read_as(False)}.")
    return np.array([bool(meaning) for meaning in meanings])[codes]


def says_censored(cause: str) -> bool:
    """Whether a cell in a column of causes is empty or plainly says that the unit did not fail."""
    return word(cause) in _NO_CAUSE or not cause.strip("-\u2013\u2014")


def looks_like_status(column: Column) -> bool:
    """Whether the column's name or its codes suggest that it tells failures from censored times."""
    name = names.stem(column.name)
    if _STATUS_NAME.search(name):
        return True
    texts = column.distinct[0]
    words = {word(text) for text in texts[:200]} - _MISSING
    if words & _PLAINLY_CENSORED or words & (_FAILED - {"f"}):
        return True
    if _GROUP_NAME.search(name) or not words:
        return False
    return words <= _YES | _NO | _FAILED | _CENSORED or (words == {"1", "2"} and len(column.cells) > 2)


def _by_value(words: list[str], column: Column, role: str, values: str) -> list[bool | None]:
    texts = column.distinct[0]
    given = [values] if values in texts else values.split(",")
    # A sign such as + or * has no letters to compare, so it is matched as it stands, and leaves the other cells empty.
    spelled = [code or text for text, code in zip(texts, words, strict=True)]
    wanted = {word(value) or value.strip() for value in given}
    present = set(spelled) - _MISSING
    if wanted.isdisjoint(spelled) and (len(present) > 1 or present & (_FAILED if role == "event" else _CENSORED)):
        raise ValueError(f"column {column.name!r} never holds {values!r}: it holds {listed(texts)}")
    missing = _MISSING - wanted - ({""} if present <= wanted and not any(map(word, given)) else set())
    return [None if code in missing else (code in wanted) == (role == "event") for code in spelled]


def _by_convention(words: list[str], column: Column, role: str) -> list[bool | None]:
    present = set(words) - _MISSING
    numbers = {code for code in present if re.fullmatch(r"-?[\d.]+", code)}
    lone_f = present == {"f"} and role == "event" and names.stem(column.name) != "status"
    if (
        lone_f
        or numbers == {"1", "2"}
        or (role == "coding" and present & (_YES | _NO | numbers))
        or (role == "event" and numbers - {"0", "1"})
        or (present and not present & (_YES | _NO | _FAILED | _CENSORED | numbers))
    ):
        raise ValueError(
            f"column {column.name!r} holds {listed(column.distinct[0])}, and which of these is a failure is not "
            f"guessed. Say so with --event {column.typed}=VALUE, or name the censored ones with --censored "
            f"{column.typed}=VALUE; join several values with commas"
        )
    no = _NO | {"f"} if "t" in present else _NO
    yes = _YES | {code for code in numbers if code.isdigit() and code != "0"}
    meanings = dict.fromkeys(_FAILED, True) | dict.fromkeys(_CENSORED, False)
    meanings |= dict.fromkeys(yes, role == "event") | dict.fromkeys(no, role != "event")
    return [meanings.get(code) for code in words]


def listed(texts: list[str]) -> str:
    """The first few of some codes, for a message."""
    shown = sorted({text[:30] or "(empty)" for text in texts})
    return ", ".join(shown[:8]) + ", ..." * (len(shown) > 8) or "none"
