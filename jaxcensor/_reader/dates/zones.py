"""Time zones as people write them, and how far ahead of UTC each is."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Collection

_HOURS = {
    name: float(hours)
    for name, hours in re.findall(
        r"([A-Z]+)(\S+)",
        "Z+0 UT+0 UTC+0 GMT+0 WET+0 WEST+1 CET+1 MEZ+1 CEST+2 MESZ+2 EET+2 EEST+3 MSK+3 WAT+1 CAT+2 SAST+2 EAT+3 PKT+5 "
        "ICT+7 WIB+7 HKT+8 SGT+8 JST+9 KST+9 AWST+8 ACST+9.5 ACDT+10.5 AEST+10 AEDT+11 NZST+12 NZDT+13 NST-3.5 NDT-2.5 "
        "BRT-3 ART-3 ADT-3 EST-5 EDT-4 CDT-5 MST-7 MDT-6 PST-8 PDT-7 AKST-9 AKDT-8 HST-10",
    )
}
# A name that several zones share, the name of its other season, and its hours when it is beside that one alone.
_SETTLED_BY_SEASON = {"CST": ("CDT", -6), "AST": ("ADT", -4), "BST": ("GMT", 1)}
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "MT": "America/Denver", "PT": "America/Los_Angeles"}
_OFFSET = re.compile(r"(?:GMT|UTC?|Z)?\s*([-+])\s*([01]?\d)(?::?([0-5]\d))?(?:\s*[(\[].*|\s+[A-Z]+)?", re.IGNORECASE)
_REGION = re.compile(r"[A-Za-z]+(/[\w+-]+){1,2}")
_OTHER_NAME = re.compile(r"[A-Z]{2,5}([-+][\d:]+)?|[A-Z][\w. ]+ Time")


@functools.lru_cache(1024)
def named(text: str, follows_clock: bool) -> str:
    """The zone that the text names, in one spelling; "" if it names none.

    >>> named("GMT+3", True), named("-0530 (somewhere)", True), named("(cet)", True), named("approx.", True)
    ('+03:00', '-05:30', 'CET', '')
    """
    text = text.replace("\u2212", "-").strip(" ,").lstrip("([")
    if offset := _OFFSET.fullmatch(text.rstrip(")]")):
        return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    text = text.rstrip(")]")
    if text.upper() in _HOURS:
        return text.upper()
    is_region = _REGION.fullmatch(text) and _region(text)
    return text if is_region or (follows_clock and _OTHER_NAME.fullmatch(text)) else ""


def rules(name: str, names: Collection[str]) -> datetime.tzinfo | None:
    """The zone of a spelling from ``named``, among all ``names`` in use; None if it is ambiguous or not known."""
    if offset := _OFFSET.fullmatch(name):
        hours = float(f"{offset[1]}1") * (int(offset[2]) + int(offset[3] or 0) / 60)
    elif name in _SETTLED_BY_SEASON and set(names) == {name, _SETTLED_BY_SEASON[name][0]}:
        hours = _SETTLED_BY_SEASON[name][1]
    elif name in _HOURS:
        hours = _HOURS[name]
    else:
        return _region(_REGIONS.get(name, name))
    return datetime.timezone(datetime.timedelta(hours=hours))


def _region(name: str) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(name) if "/" in name else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None
