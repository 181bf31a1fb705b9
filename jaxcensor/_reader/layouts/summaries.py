"""Summaries: a sheet with the failures and the exposure of a test in each row."""

import numpy as np

from jaxcensor._reader.table import Rows, Table


def summaries(table: Table) -> Rows:
    """Each row's failures and exposure, and its units if a column gives them."""
    roles, faults = table.roles, table.faults
    failures, exposure = table.counts(roles.require("failures")), table.amounts(roles.require("exposure"))
    faults.report((exposure == 0) & (failures > 0), roles.chosen["exposure"], "is no exposure, yet there are failures")
    if causes := roles.candidates("cause"):
        name = causes[0].typed
        raise ValueError(
            f"rows for the causes in column {name} may share their exposure, which adding them would count twice. If "
            f"they share it, give --by {name} for each cause's own rate; if each has its own units, --ignore {name} "
            "adds them"
        )
    counted = {}
    if units := roles.find("n"):
        table.report_merged(units)
        counted["n"] = table.counts(units)
    return Rows(np.arange(len(table)), faults.good, {"failures": failures, "exposure": exposure, **counted})
