"""Special functions that JAX lacks, or computes too roughly: incomplete gamma and beta functions, and their inverses.

The arguments broadcast together, and each function has derivatives of every order in every argument. The incomplete
functions have SciPy's names and order of arguments. A tail probability keeps its relative precision however small it
is, so for an upper tail call the complement (``gammaincc``, ``betaincc``) and do not subtract from 1. An argument
outside the domain gives NaN, as in SciPy.

Example:
    >>> import jaxcensor as jc
    >>> round(float(jc.special.gammaincinv(3.0, 0.9)), 9)
    5.322320338
"""

from jaxcensor._numerics.special import (
    betainc,
    betaincc,
    betainccinv,
    betaincinv,
    gammainc,
    gammaincc,
    gammainccinv,
    gammaincinv,
    log_beta,
    log_hyp2f1,
)

__all__ = [
    "betainc",
    "betaincc",
    "betainccinv",
    "betaincinv",
    "gammainc",
    "gammaincc",
    "gammainccinv",
    "gammaincinv",
    "log_beta",
    "log_hyp2f1",
]
