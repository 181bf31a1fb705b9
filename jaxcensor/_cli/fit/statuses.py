"""The advice of a status, for one who has flags and no Python."""

import jaxcensor as jc

_ADVICE = {
    jc.Status.INVALID: "a time, a count or a value of the prior is beyond what this precision holds. Use "
    "--precision float64, or another unit of time.",
    jc.Status.NOT_CONVERGED: "an integral or a search missed its tolerance. Use --precision float64 if you did not, "
    "and check the prior for spikes, or a density that is infinite at a bound.",
    jc.Status.LOW_PRECISION: "float32 holds three digits only up to 10,000 failures. Use --precision float64.",
}


def in_flags(status: jc.Status) -> str:
    """That which holds for any command."""
    return _ADVICE.get(status, status.advice)
