"""The limits on the size of a study. They are far above real use, and catch a slip before it fills the memory."""

from typing import Any

import numpy as np

MAX_MEMBERS = 100_000
MAX_ROWS = 1_000_000
MAX_REPLICATES = 10**12


def whole_number(name: str, value: Any, most: int) -> int:
    """A count from 1 to ``most``, which may be written as ``1e6``."""
    number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not (number and 1 <= value <= most and value == int(value)):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, got {value!r}")
    return int(value)
