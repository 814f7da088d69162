"""A case's parameters, as the table of a vector and its covariances."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.covariances import apply_parcov, apply_structures
from fes_mpi.config.pest.equations import Regularisation, read_equations
from fes_mpi.config.pest.findings import Findings, some
from fes_mpi.config.pest.gaussian import Gaussian
from fes_mpi.config.pest.options import Options
from fes_mpi.core.arrays import Floats

COLUMNS = (
    "name",
    "group",
    "transform",
    "mean",
    "sd",
    "lower",
    "upper",
    "value",
    "tied_to",
    "factor",
)


class PriorChoices(NamedTuple):
    """What the user adds to the control file; see `fes-mpi import --help`."""

    bounds: str | None = None
    parcov: Path | None = None
    pilot_points: Sequence[tuple[Path, str]] = ()
    regularisation: Regularisation = None


def read_prior(
    case: ControlFile, options: Options, choices: PriorChoices, findings: Findings
) -> tuple[list[dict[str, Any]], dict[str, Floats]]:
    """Return the rows of `Vector.from_table`, and the covariance of each correlated group."""
    table = case.pst.parameter_data.assign(partrans=lambda t: t.partrans.astype(str).str.lower())
    if not _is_sound(table, findings):
        return [], {}
    free = table[table.partrans.isin(["log", "none"])]
    logged = (free.partrans == "log").to_numpy()
    mean, lower, upper = values = np.array(free[["parval1", "parlbnd", "parubnd"]].T, dtype=float)
    values[:, logged] = np.log10(values[:, logged])
    prior = Gaussian(list(free.parnme), mean, _sd(free, upper - lower, options, findings))
    parcov = choices.parcov or (options.text("parcov") and case.file(options.text("parcov")))
    covered = apply_parcov(parcov, case, prior, findings) if parcov else []
    apply_structures(choices.pilot_points, prior, covered, findings)
    if equations := read_equations(case, choices.regularisation, findings):
        prior.condition(equations)
    is_cut = _cuts_at_bounds(prior, options, choices.bounds, findings)

    rows = {name: {"name": name, "group": group} for name, group in table.pargp.items()}
    for index, name in enumerate(free.parnme):
        rows[name] |= {"mean": prior.mean[index], "sd": prior.sd[index]}
        rows[name] |= {"lower": lower[index], "upper": upper[index]} if is_cut else {}
        rows[name] |= {"transform": "exp10"} if logged[index] else {}
    covariances, groups = {}, set(table.pargp)
    for number, (indices, matrix) in enumerate(prior.blocks, 1):
        group = f"correlated-{number}"
        while group in groups:
            group += "_"
        covariances[group] = matrix
        for name in free.parnme.iloc[indices]:
            rows[name] |= {"group": group, "sd": ""}
    for row in table[table.partrans == "fixed"].itertuples():
        rows[row.parnme]["value"] = row.parval1
    for row in table[table.partrans == "tied"].itertuples():
        parent = row.partied.lower()
        rows[row.parnme] |= {"tied_to": parent, "factor": row.parval1 / table.parval1[parent]}
    if (table.partrans == "tied").any():
        findings.assume("A tied parameter keeps its ratio to its parent, whatever its own bounds.")
    return list(rows.values()), covariances


def _sd(free: Any, spans: Floats, options: Options, findings: Findings) -> Floats:
    sigmas = options.positive("par_sigma_range", 4.0)
    given = free.reindex(columns=["standard_deviation"]).to_numpy(dtype=float).ravel()
    findings.assume(
        f"The prior of the {len(free):,} adjustable parameters is normal about their initial "
        f"values, in log10 for the {(free.partrans == 'log').sum():,} that are log-transformed. "
        f"Unless said below, they are independent, and the bounds lie {sigmas:g} sd apart."
    )
    if (given > 0).any():
        findings.assume(f"{(given > 0).sum():,} parameters have their own standard_deviation.")
    return np.where(given > 0, given, spans / sigmas)


def _cuts_at_bounds(
    prior: Gaussian, options: Options, choice: str | None, findings: Findings
) -> bool:
    is_cut = choice == "truncate" if choice else options.flag("ies_enforce_bounds", True)
    if not is_cut:
        findings.assume("The bounds are not enforced: the model may get values beyond them.")
        return False
    findings.assume(
        "Each normal is truncated at the bounds, where PEST++ would move a value onto the bound. "
        + "Correlated ones are joined by the correlation of the whole normals (a Gaussian copula). "
        * bool(prior.blocks)
        + "--bounds ignore keeps the whole normal."
    )
    return True


def _is_sound(table: Any, findings: Findings) -> bool:
    kinds, value, low, high = table.partrans, table.parval1, table.parlbnd, table.parubnd
    free = kinds.isin(["log", "none"])
    parents = table.reindex(columns=["partied"]).partied.astype(str).str.lower()
    possible = table.parnme[(kinds != "tied") & (value != 0)]
    faults = {
        "is listed twice": table.parnme.duplicated(),
        "must be log, none, fixed or tied": ~free & ~kinds.isin(["fixed", "tied"]),
        "needs its initial value between two different bounds": free
        & ~((low <= value) & (value <= high) & (low < high) & np.isfinite(high - low)),
        "is log-transformed, and needs a lower bound above zero": (kinds == "log") & (low <= 0),
        "needs a parent that is neither tied nor zero": (kinds == "tied") & ~parents.isin(possible),
    }
    for complaint, faulty in faults.items():
        if faulty.any():
            findings.refuse(f"The parameter {some(table.parnme[faulty])} {complaint}.")
    if not free.any():
        findings.refuse("No parameter is adjustable, so there is nothing to infer.")
    return free.any() and not any(faulty.any() for faulty in faults.values())
