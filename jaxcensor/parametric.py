"""Lifetime laws with two unknown parameters. Each is a ready-made ``Parametric`` model with an exact posterior.

Use a law wherever a model goes, without calling it: ``jc.posterior(weibull, None, weibull.summarize(time, event))``.

- ``weibull``: the reliability is ``exp(-(t / scale)**shape)``.
- ``lognormal``: the log of a lifetime is normal, with mean ``mu`` and standard deviation ``sigma``.
- ``loglogistic``: the reliability is ``1 / (1 + (t / scale)**shape)``.
- ``gamma``: the density is in proportion to ``t**(shape - 1) * exp(-t / scale)``.
- ``gompertz``: the reliability is ``exp(-shape * (exp(t / scale) - 1))``.
- ``lomax``: the reliability is ``(1 + t / scale)**-shape``.
- ``burr``: Burr's type XII, with two shapes and no scale. The reliability is ``(1 + t**shape)**-rate``.

The first four have a default prior, which is flat in ``log(scale)`` or ``mu``, and standard normal in ``log(shape)`` or
``log(sigma)``. The others need a prior, such as a dictionary with a distribution for each parameter.
"""

from jaxcensor._models.parametric.laws import burr, gamma, gompertz, loglogistic, lognormal, lomax, weibull
from jaxcensor._models.records import Records

__all__ = ["Records", "burr", "gamma", "gompertz", "loglogistic", "lognormal", "lomax", "weibull"]
