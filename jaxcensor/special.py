"""Special functions that JAX lacks or gets wrong. They broadcast, and have derivatives of every order in all arguments.

Each tail keeps its relative precision however small it is. An argument outside the domain gives NaN, as in SciPy.

>>> round(float(gammaincinv(3.0, 0.9)), 9)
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
