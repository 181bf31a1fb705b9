"""A column of causes: which cells name one, and which leave the cause of a failure unknown."""

import shlex
from collections.abc import Sequence

import numpy as np

from jaxcensor._reader import advice, events, labels
from jaxcensor._reader.faults import Faults
from jaxcensor._reader.sheet import Column

_BLANK = ("", "na", "n/a", "nan")
_SUSPECT = ("unknown", "?", "-1")


def read_causes(
    column: Column, event: np.ndarray | None, faults: Faults, similar: str | None, unknown: Sequence[str]
) -> tuple[np.ndarray, labels.Labels]:
    """Which rows failed, and their causes, with the place -1 for an unknown one.

    Args:
        event: Which rows failed; None if only the causes tell.
        unknown: The labels that the user says are of an unknown cause.
    """
    texts, places = labels.labels(column, faults, similar)
    keys, wanted = (labels.keys([text.strip() for text in each], similar) for each in (texts, unknown))
    is_unknown = np.isin(keys, wanted)
    no_cause = np.array([events.says_censored(text) for text in texts]) & ~is_unknown
    if event is None:
        censored, failed = (advice.listed([texts[place] for place in np.flatnonzero(x)]) for x in (no_cause, ~no_cause))
        faults.notes.append(f"In column {column.name!r}, causes of failure: {failed}; censored: {censored}.")
        event = ~no_cause[places]
    else:
        is_unknown |= [text.strip("-\u2013\u2014").casefold() in _BLANK for text in texts]
        no_cause &= ~is_unknown & [events.word(text) != "0" for text in texts]
        if (clash := event & no_cause[places]).any():
            label = advice.flags(unknown_cause=texts[places[np.argmax(clash)]])
            remedy = advice.offer([("it stands for a cause that is not known", label)])
            faults.report(clash, column, "is no cause, in a row that says it failed", remedy)
    for label, key in zip(unknown, wanted, strict=True):
        if key not in keys:
            faults.notes.append(f"warning: column {column.name!r} never holds {label!r}, which --unknown-cause names.")
    return event, (texts, np.where(is_unknown[places], -1, places))


def notes_on_unknown(causes: Sequence[str], unknown: float) -> list[str]:
    """How many failures are of unknown cause, and a warning for each cause whose label suggests that it is none."""
    counted = f"{unknown:,.0f} {'failure is' if unknown == 1 else 'failures are'} of unknown cause."
    return [counted] * bool(unknown) + [
        f"warning: {cause!r} is read as a cause of its own. If it stands for a cause that is not known, give "
        f"--unknown-cause {shlex.quote(cause)}."
        for cause in causes
        if cause.casefold() in _SUSPECT
    ]
