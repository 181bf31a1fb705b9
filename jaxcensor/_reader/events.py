"""The words and codes that tell failures from censored times, and the columns that look as if they hold them."""

import enum
import re
import unicodedata

import numpy as np

from jaxcensor._reader import names
from jaxcensor._reader.sheet import Column
from jaxcensor._reader.table import Table


class Kind(enum.IntEnum):
    """What a status says of a row."""

    UNREAD = 0
    FAILED = 1
    RIGHT = 2
    LEFT = 3
    INTERVAL = 4


FAILED = names.words("f fail failed fails failure event dead death died deceased broken uncensored relapse exact")
_PLAINLY_CENSORED = names.words(
    "cens censor censored censoring rightcensored suspended suspension survived survivor surviving alive running "
    "stillrunning working operating inservice withdrawn unfailed notfailed nofailure noevent runout endoftest"
)
CENSORED = _PLAINLY_CENSORED | {"c", "s", "rc", "susp"}
_NO_CAUSE = _PLAINLY_CENSORED | names.words("0 none na nan ok okay good intact pass passed nofault stillworking")
YES, NO = names.words("1 yes y true t"), names.words("0 no n false")
MISSING = frozenset(["", "na", "nan", "null", "missing", "unknown", "value", "ref", "div0", "num"])
_VERDICTS = names.words("p f pass passed ok ng nok good bad d a")
_STATUS_NAME = re.compile("status|cens|event|fail(?!uredate|uretime)|suspen|death|dead|died|surviv|alive")
_GROUP_NAME = re.compile("group|batch|lot|arm|site|unit|id$|test|treat|sex|line|plant|machine")

_PLAIN_KINDS = {
    **dict.fromkeys(names.words("leftcensored leftcensor leftcensoring leftcens"), Kind.LEFT),
    **dict.fromkeys(
        names.words("interval intervalcensored intervalcensor intervalcensoring intervalcens"), Kind.INTERVAL
    ),
}
# These mean a kind of censoring only among others: a unit may have "left" the study.
_SHORT_KINDS = {
    **dict.fromkeys(names.words("left l lc"), Kind.LEFT),
    **dict.fromkeys(names.words("i ic int"), Kind.INTERVAL),
    **dict.fromkeys(names.words("right r"), Kind.RIGHT),
    **dict.fromkeys(names.words("none observed complete e"), Kind.FAILED),
}


def word(text: str) -> str:
    """A code in one spelling: "Failed." is "failed", and "1.0" is "1"."""
    try:
        number = float(unicodedata.normalize("NFKC", text).replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return names.key(text)
    return repr(number + 0.0).removesuffix(".0")


def says_censored(cause: str) -> bool:
    """Whether a cell in a column of causes is empty or plainly says that the unit did not fail."""
    return word(cause) in _NO_CAUSE or not cause.strip("-\u2013\u2014")


def kinds_in_words(words: set[str], *, is_expected: bool) -> dict[str, Kind]:
    """The words that name a kind of censoring. Short ones count only among their like, or where kinds are expected."""
    plain = {code: kind for code, kind in _PLAIN_KINDS.items() if code in words}
    short = {code: kind for code, kind in _SHORT_KINDS.items() if code in words}
    is_telling = is_expected or plain or "exact" in words or (len(short) > 1 and len(words) > 2)
    return plain | short if is_telling and words <= {*plain, *short, *FAILED, *CENSORED} else plain


def names_kinds(column: Column) -> bool:
    """Whether the column holds words for left or interval censoring."""
    if len(column.head.distinct[0]) > 50:
        return False
    words = {word(text) for text in column.distinct[0][:200]} - MISSING
    found = kinds_in_words(words, is_expected="cens" in names.stem(column.name))
    return not {Kind.LEFT, Kind.INTERVAL}.isdisjoint(found.values())


def looks_like_status(column: Column) -> bool:
    """Whether the column's name or its codes suggest that it tells failures from censored times."""
    name = names.stem(column.name)
    if _STATUS_NAME.search(name):
        return True
    texts = column.distinct[0]
    words = {word(text) for text in texts[:200]} - MISSING
    if words & _PLAINLY_CENSORED or words & (FAILED - {"f"}):
        return True
    if _GROUP_NAME.search(name) or not words:
        return False
    is_flag = words <= YES | NO | FAILED | CENSORED or (words == {"1", "2"} and len(column.cells) > 2)
    return is_flag or names_kinds(column)


def may_be_status(column: Column) -> bool:
    """Whether a column of few codes could tell failures from censored times, though nothing makes that likely."""
    if len(column.head.distinct[0]) > 6 or _GROUP_NAME.search(names.stem(column.name)):
        return False
    words = {word(text) for text in column.distinct[0][:200]}
    is_named = names.says(column.name, r"result|outcome|pass|p f$|run ?out|e?type$|code$")
    is_marks = "" in words and words <= {"", "x", "1", "y", "yes"}
    is_codes = words - MISSING <= _VERDICTS or ("0" in words and words <= set("0123"))
    return len(words) > 1 and (is_named or is_marks or is_codes)


def holds_times(table: Table, column: Column) -> bool:
    """Whether a column's numbers are no codes. Codes are whole, and one of them, 0, is for the other kind of row."""
    values = table.seen(column)
    if (values != np.floor(values)).any():
        return True
    is_named_so = names.says(column.name, names.TIME)
    if is_named_so and (values > 1).any():
        return True
    words = {word(text) for text in column.distinct[0][:200]}
    if not values.size or values.min() <= 0 or words & (NO | FAILED):
        return False
    return bool(values.max() > 9 or len(np.unique(values)) > 2)
