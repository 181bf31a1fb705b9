"""Lifetime laws whose shape is estimated too. Each is a ``Parametric`` model, and needs no prior in ``mcmc``.

- ``weibull``: reliability ``exp(-(t / scale)**shape)``.
- ``lognormal``: the log of a lifetime is normal with mean ``mu`` and standard deviation ``sigma``.
- ``loglogistic``: reliability ``1 / (1 + (t / scale)**shape)``.

The default prior is flat in ``log(scale)`` or ``mu``, and standard normal in ``log(shape)`` or ``log(sigma)``.
"""

from jaxcensor._models.parametric.laws import loglogistic, lognormal, weibull
from jaxcensor._models.records import Records

__all__ = ["Records", "loglogistic", "lognormal", "weibull"]
