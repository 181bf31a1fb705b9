"""Reads a file with flags as they are typed, and follows the advice in what the reader says."""

import argparse
import contextlib
import io
import re
import shlex
from pathlib import Path

import numpy as np

from jaxcensor._cli import options

INPUTS = Path(__file__).parent / "inputs"
inf = np.inf

_PARSER = argparse.ArgumentParser(allow_abbrev=False)
options.add_data(_PARSER)
_FLAGS = re.compile(r"(--[a-z-]+( (?!--)('[^']*'|[^\s;]*[^\s;.,]|[^\s;]*,(?=[;.]|$)))? ?)+")


def read(source, flags=""):
    """``source`` is a file among the inputs, a file's bytes, or a text whose rows are parted by " / "."""
    arguments = _PARSER.parse_args(["-", *shlex.split(flags)])
    if isinstance(source, bytes):
        arguments.file = io.BytesIO(source)
    else:
        arguments.file = io.StringIO(source.replace(" / ", "\n")) if " / " in source else INPUTS / source
    with contextlib.redirect_stderr(io.StringIO()):
        return options.data(arguments)


def said(source, flags=""):
    """The refusal, or else the warnings."""
    try:
        return " ".join(note for note in read(source, flags).notes if note.startswith("warning"))
    except ValueError as error:
        return f"error: {error}"


def advised(message, words):
    """The first flags that come after these words."""
    assert words in message, message
    return _FLAGS.search(message, message.index(words))[0].strip()


def units(data):
    """How many units there are of each kind: a failure at ``t``, or an interval, after ``entry`` if that is late."""
    lower, upper = (data.lower, data.upper) if data.has_intervals else (data.time, np.where(data.event, data.time, inf))
    found = {}
    for entry, start, end, count in zip(data.entry, lower, upper, data.count, strict=True):
        key = float(start) if start == end else (float(start), float(end))
        key = (f"from {entry:g}", key) if entry else key
        if count:
            found[key] = found.get(key, 0) + count
    return found
