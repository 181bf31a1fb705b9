"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Sequence

UNREADABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
# Half of a Chinese or Korean word can be valid UTF-8 by chance.
_PARTLY_VALID = re.compile("[\x80-\ud7ff][\udc80-\udcff]|[\udc80-\udcff][\x80-\ud7ff]")
_WESTERN_SIGNS = "\xa0°µ€£§±²³½·\u2013—\u2019“”«»\xd7®™…"


def decode(data: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be assumed.

    A byte-order mark or ``encoding`` settles it. Otherwise bytes that are not UTF-8 are read as Windows-1252 where
    they look like Western accents, and as ``UNREADABLE`` where they do not: that matters only if they are in a label.
    """
    if encoding := _marked(data) or encoding:
        try:
            return data.decode(encoding).removeprefix("\ufeff"), []
        except LookupError:
            raise ValueError(f"unknown --encoding {encoding!r}; examples are cp1252, cp1251, gbk and cp932") from None
        except UnicodeDecodeError as error:
            raise ValueError(f"the text is not {encoding} at byte {error.start}: check --encoding") from None
    try:
        return data.decode("utf-8-sig"), []
    except UnicodeDecodeError:
        text = data.decode("utf-8-sig", "surrogateescape")
    runs = {
        run: run.encode("utf-8", "surrogateescape").decode("cp1252", "replace") for run in _STRAY_BYTES.findall(text)
    }
    western = all(len(run) < 3 and all(c.isalpha() or c in _WESTERN_SIGNS for c in run) for run in runs.values())
    if western and not _PARTLY_VALID.search(text):
        note = "The file is not UTF-8, and was read as Windows-1252. If its labels look wrong, give --encoding."
        return _STRAY_BYTES.sub(lambda match: runs[match[0]], text), [note]
    return data.decode("ascii", "replace"), []


def decode_cells(cells: Sequence[bytes], encoding: str | None) -> tuple[list[str], list[str]]:
    """``decode`` of many cells, under one encoding for all."""
    text, notes = decode(b"\x1f".join(cell.replace(b"\x1f", b" ").rstrip(b"\0 ") for cell in cells), encoding)
    return text.split("\x1f")[: len(cells)], notes


def _marked(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Without its mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    if even.count(0) > 0.7 * len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-16-le" if odd.count(0) > 0.7 * len(odd) and not even.count(0) else None
