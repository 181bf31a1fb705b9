"""Statuses as the commands show them: names for a table, and advice in terms of flags."""

import numpy as np

import jaxcensor as jc

_ADVICE = {
    jc.Status.INVALID: "a time, a count or a value of the prior is beyond what this precision holds. Use "
    "--precision float64, or another unit of time.",
    jc.Status.NOT_CONVERGED: "an integral or a search missed its tolerance. Use --precision float64 if you did not, "
    "and check the prior for spikes, or a density that is infinite at a bound.",
    jc.Status.LOW_PRECISION: "float32 holds three digits only up to 10,000 failures. Use --precision float64.",
}


def names(codes: np.ndarray) -> np.ndarray:
    """The name of each code, in lower case."""
    return np.array([status.name.lower() for status in jc.Status], object)[codes]


def advice(status: jc.Status) -> str:
    """What to do about a status, with flags in place of any Python."""
    return _ADVICE.get(status, status.advice)
