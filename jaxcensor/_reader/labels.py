"""Groups and causes: the user's own text, kept as it is."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxcensor._reader.decoding import UNREADABLE
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column

Labels = tuple[list[str], np.ndarray]


def labels(column: Column, faults: Faults, similar: str | None) -> Labels:
    """The different labels, and each row's place among them.

    Labels that differ only as slips of typing do ("Pump", "pump", "pump.") are refused, unless ``similar`` says to
    merge or keep them.
    """
    if similar not in (None, "merge", "keep"):
        raise ValueError(f"similar_labels must be 'merge' or 'keep', got {similar!r}")
    texts, codes = column.distinct
    if UNREADABLE in "".join(texts):
        place = next(place for place, text in enumerate(texts) if UNREADABLE in text)
        raise ValueError(
            f"{faults.first(place, column)} is in an unknown encoding: give it with --encoding, such as cp1252 "
            "(Western), cp1250, cp1251 (Cyrillic), gbk (Chinese), cp932 (Japanese) or cp949 (Korean)"
        )
    folded = keys(texts, similar)
    if len(set(folded)) == len(folded):
        return texts, codes
    firsts: dict[str, int] = {}
    same = [firsts.setdefault(key, place) for place, key in enumerate(folded)]
    for place, first in enumerate(same):
        if similar is None and texts[place] != texts[first]:
            raise ValueError(
                f"{faults.first(first, column)} holds {texts[first]!r} and {faults.first(place, column)} holds "
                f"{texts[place]!r}, which differ only in letter case, spacing or form: give --similar-labels merge "
                "if they are the same, or --similar-labels keep if not"
            )
    return in_use((texts, np.array(same)[codes]))


def keys(texts: list[str], similar: str | None) -> list[str]:
    """The texts as they are compared."""
    return texts if similar == "keep" else _folded(texts)


def in_use(found: Labels) -> Labels:
    """The labels that some row has, in their order."""
    texts, codes = found
    used = np.bincount(codes, minlength=len(texts)) > 0
    if used.all():
        return found
    return [texts[place] for place in np.flatnonzero(used)], (np.cumsum(used) - 1)[codes]


def crossed(parts: Sequence[Labels]) -> Labels:
    """One label for each combination that occurs: "170 / 200"."""
    texts, codes = parts[0]
    for more, more_codes in parts[1:]:
        pairs, codes = np.unique(codes.astype(np.int64) * len(more) + more_codes, return_inverse=True)
        texts = [f"{texts[pair // len(more)]} / {more[pair % len(more)]}" for pair in pairs.tolist()]
    return texts, codes


def sorted_causes(causes: Labels, event: np.ndarray) -> Labels:
    """The labels that some failure has, sorted, with -1 as the place of a censored row or an unknown cause."""
    texts, codes = causes
    known = event & (codes >= 0)
    order = sorted(np.unique(codes[known]).tolist(), key=lambda place: _natural_order(texts[place]))
    places = np.full(len(texts), -1)
    places[order] = np.arange(len(order))
    return [texts[place] for place in order], np.where(known, places[codes], -1)


def _natural_order(text: str) -> list[tuple[str, int]]:
    """A sort key that puts mode2 before mode10."""
    return [(word, int(digits or -1)) for word, digits in re.findall(r"([^0-9]*)([0-9]{0,18})", text.casefold())]


def _folded(texts: list[str]) -> list[str]:
    """Each text with its case, spacing and final stops normalised. For speed, a lone surrogate joins them into one."""
    joined = unicodedata.normalize("NFKC", "\ud800".join([*texts, ""])).casefold()
    return re.sub(r"\.(?:(?<=\d\.)0|\.*)\ud800", "\ud800", " ".join(joined.split())).split("\ud800")[:-1]
