"""Durations written with colons, as ``36:15:00`` and ``1 days 12:15:00``, or as ISO 8601's ``PT36H15M``."""

import math
import re

_NUMBER = r"\d+(?:[.,]\d+)?"
_FORMS = (
    re.compile(r"(?:(\d+)(?: ?d(?:ays?)?,? ?|\.(?=\d\d:\d\d:)))?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?", re.ASCII),
    re.compile(rf"P(?=.*\d)(?:({_NUMBER})D)?(?:T(?:({_NUMBER})H)?(?:({_NUMBER})M)?(?:({_NUMBER})S)?)?", re.ASCII),
)


def hours(text: str) -> float:
    """The hours in a duration; NaN if the text is none.

    >>> hours("36:15:00"), hours("36:15"), hours("1 days 12:15:00"), hours("PT36H15M")
    (36.25, 36.25, 36.25, 36.25)
    """
    for form in _FORMS:
        if match := form.fullmatch(text):
            days, whole, minutes, seconds = (float(part.replace(",", ".")) if part else 0 for part in match.groups())
            return (days * 86400 + whole * 3600 + minutes * 60 + seconds) / 3600
    return math.nan


def may_be_minutes(texts: list[str]) -> bool:
    """Whether every duration has two fields, which may be minutes and seconds."""
    return all(re.fullmatch(r"\d+:\d\d", text) for text in texts if ":" in text) and any(":" in text for text in texts)
