"""Exact Bayesian estimation from censored lifetimes, for a million datasets as easily as for one.

    records -> Stats -> posterior(model, prior, stats) -> marginal(target) -> mean, interval, estimate(loss)

The public names are listed in ``__init__.pyi`` and load on first use, so importing the package does not import JAX.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
# A star import must not hide the standard library's module of this name.
__all__ = [name for name in __all__ if name != "typing"]
