"""A case's observations and forecasts."""

import re
from typing import Any

import numpy as np

from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.equations import Regularisation, uses_regularisation
from fes_mpi.config.pest.findings import Findings, some
from fes_mpi.config.pest.options import Options

_LIMITS = {"upper": ("l_", "less"), "lower": ("g_", "greater")}
#: Columns of version 2 that change what PEST++ fits.
_UNSUPPORTED = ("less_than", "greater_than", "drop_violations", "link_to", "cycle")
# What pyemu gives an observation that has no value.
_PLACEHOLDER = 1e10


def read_observations(
    case: ControlFile, regularisation: Regularisation, findings: Findings
) -> dict[str, list[Any]]:
    """Return the columns ``name``, ``group``, ``value`` and ``weight``, and ``limit`` if needed."""
    table = case.pst.observation_data
    groups, weights = table.obgnme, table.weight.to_numpy(dtype=float)
    relative = (weights > 0) & groups.str.startswith("regul") & case.is_regularised
    if not uses_regularisation(list(groups[relative]), "data", regularisation, findings):
        weights = np.where(relative, 0, weights)
    _check(table, weights, findings)
    sd = table.reindex(columns=["standard_deviation"]).to_numpy(dtype=float).ravel()
    has_sd = (weights > 0) & (sd > 0)
    weights = np.divide(1, sd, out=weights.copy(), where=has_sd)
    findings.assume(
        f"{(weights > 0).sum():,} observations have independent normal noise, with an sd of "
        f"1 / weight{f', or for {has_sd.sum():,} their standard_deviation' * has_sd.any().item()}. "
        "Weights that only balance the groups give a wrong posterior."
    )
    if not weights.all():
        findings.assume(f"{(weights == 0).sum():,} of zero weight are predicted, but not fitted.")
    columns = {"name": table.obsnme, "group": groups, "value": table.obsval, "weight": weights}
    sides = [groups.str.startswith(prefixes) & (weights > 0) for prefixes in _LIMITS.values()]
    if (limited := np.any(sides, axis=0)).any():
        columns["limit"] = np.select(sides, list(_LIMITS), "none")
        findings.assume(f"The groups {some(groups[limited])} are limits, fitted only if broken.")
    return {name: column.tolist() for name, column in columns.items()}


def read_forecasts(case: ControlFile, options: Options, findings: Findings) -> list[str]:
    """Return the observations that the case names as forecasts."""
    names = list(dict.fromkeys(re.findall(r"[^\s,]+", options.text("forecasts").lower())))
    if unknown := [name for name in names if name not in case.pst.observation_data.index]:
        findings.unsupported(
            "unknown-forecasts", f"The forecast {some(unknown)} is no observation."
        )
    return [name for name in names if name not in unknown]


def _check(table: Any, weights: Any, findings: Findings) -> None:
    used = weights > 0
    faults = {
        "is listed twice": table.obsnme.duplicated(),
        "needs a finite weight from zero up": ~np.isfinite(weights) | (weights < 0),
        "has a weight, but no value": used & (table.obsval == _PLACEHOLDER),
        "is in a group that starts with <@ or >@: start its name with less or greater": used
        & table.obgnme.str.startswith(("<@", ">@")),
    }
    for complaint, faulty in faults.items():
        if faulty.any():
            findings.refuse(f"The observation {some(table.obsnme[faulty])} {complaint}.")
    if not used.any():
        findings.refuse("No observation has a weight, so there is nothing to fit.")
    for column in _UNSUPPORTED:
        if column in table and (filled := used & table[column].notna()).any():
            text = f"The column {column} of {some(table.obsnme[filled])} is not supported."
            findings.unsupported(column, text)
