"""Lifetime laws whose shape is estimated too. Each is a ``Parametric`` model with an exact posterior.

- ``weibull``: reliability ``exp(-(t / scale)**shape)``.
- ``lognormal``: the log of a lifetime is normal with mean ``mu`` and standard deviation ``sigma``.
- ``loglogistic``: reliability ``1 / (1 + (t / scale)**shape)``.
- ``gamma``: density in proportion to ``t**(shape - 1) * exp(-t / scale)``.
- ``gompertz``: reliability ``exp(-shape * (exp(t / scale) - 1))``.
- ``lomax``: reliability ``(1 + t / scale)**-shape``.
- ``burr``: type XII with its two shapes and no scale, and reliability ``(1 + t**shape)**-rate``.

The first four have a default prior: flat in ``log(scale)`` or ``mu``, and standard normal in ``log(shape)`` or
``log(sigma)``. The others need a prior.
"""

from jaxcensor._models.parametric.laws import burr, gamma, gompertz, loglogistic, lognormal, lomax, weibull
from jaxcensor._models.records import Records

__all__ = ["Records", "burr", "gamma", "gompertz", "loglogistic", "lognormal", "lomax", "weibull"]
