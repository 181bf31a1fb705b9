"""Published datasets that ship with the package. On the command line, ``example:NAME`` stands for a file."""

from __future__ import annotations

import types
from typing import Any

from jaxcensor._reader.data import LifeData
from jaxcensor._reader.examples import path
from jaxcensor._reader.read import read

__all__ = ["CREDITS", "load", "path"]

CREDITS = types.MappingProxyType(
    {
        "capacitors": (
            "Hours to failure of glass capacitors in eight tests, each stopped at its fourth failure. M. Zelen (1959), "
            "'Factorial experiments in life testing', Technometrics. Copy: capacitor in the R package survival "
            "(LGPL 2 or later)."
        ),
        "fans": (
            "Hours in service of 70 diesel generator fans, with counts. W. Nelson (1982), Applied Life Data Analysis. "
            "Copy: genfan in the R package survival (LGPL 2 or later)."
        ),
        "insulating_fluid": (
            "Times to breakdown of an insulating fluid at 30 kV, in units of four hours. W. Nelson (1982), Applied "
            "Life Data Analysis, p. 252. Copy: Table 7 of Mostert, Bekker and Roux's paper on the Rayleigh model."
        ),
        "leukaemia": (
            "Weeks in remission of 42 children given 6-mercaptopurine or a placebo. E. J. Freireich and colleagues "
            "(1963), Blood 21, 699-716. Copy: gehan in the R package MASS (GPL-2 or GPL-3)."
        ),
        "pumps": (
            "Failures and thousands of operating hours of ten power-plant pumps. D. P. Gaver and I. G. "
            "O'Muircheartaigh (1987), 'Robust empirical Bayes analyses of event rates', Technometrics 29, 1-15. "
            "Copy: the BUGS manual's."
        ),
        "shock_absorbers": (
            "Kilometres driven by 38 shock absorbers that fail in two ways. P. D. T. O'Connor (1985), Practical "
            "Reliability Engineering, 2nd ed. Copy: pymc-examples (MIT, copyright 2020 PyMC)."
        ),
    }
)
"""For each dataset, what it holds, who reported it, and where this copy is from."""


def load(name: str, **options: Any) -> LifeData:
    """Read one of the example datasets.

    Args:
        name: One of the keys of ``CREDITS``, such as ``"fans"``.
        **options: Keywords for ``jaxcensor.read``, such as ``by="group"``.

    Returns:
        The dataset, as ``jaxcensor.read`` gives it.

    Raises:
        ValueError: If no dataset has this name, or ``jaxcensor.read`` refuses the options.

    Example:
        >>> import jaxcensor as jc
        >>> data = jc.examples.load("leukaemia", by="group")
        >>> data.groups, int(data.event.sum())
        (('control', '6-MP'), 30)
    """
    return read(path(name, ".csv"), **options)
