"""Where a case's correlations come from: a covariance file, or pilot points with a structure."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fes_mpi.analysis.optional import require
from fes_mpi.config.pest.control_file import ControlFile, through_pyemu
from fes_mpi.config.pest.findings import Findings, some
from fes_mpi.config.pest.gaussian import Gaussian
from fes_mpi.core.checks import covariance_matrix
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.text import reading


def apply_parcov(path: Path, case: ControlFile, prior: Gaussian, findings: Findings) -> list[str]:
    """Give the adjustable parameters of a file their covariance, and return their names."""
    cov = _read_cov(path, case)
    names = [str(name).lower() for name in cov.row_names]
    if names != [str(name).lower() for name in cov.col_names] or len(set(names)) < len(names):
        raise InputError(f"{path} must name its rows and columns alike, and each only once.")
    kept = [index for index, name in enumerate(names) if name in prior.position]
    if not kept:
        raise InputError(f"{path} has none of the adjustable parameters, but {some(names)}.")
    if strangers := [name for name in names if name not in case.pst.parameter_data.index]:
        findings.assume(f"{path.name} also has {some(strangers)}, which the case lacks.")
    names = [names[index] for index in kept]
    variances = (cov.x.ravel() if cov.isdiagonal else cov.x.diagonal())[kept]
    if not (variances > 0).all():
        bad = [name for name, variance in zip(names, variances, strict=True) if not variance > 0]
        raise InputError(f"{path} gives {some(bad)} no variance. Fix such a parameter.")
    if cov.isdiagonal:
        prior.sd[[prior.position[name] for name in names]] = np.sqrt(variances)
    else:
        prior.set_covariance(names, covariance_matrix(cov.x[np.ix_(kept, kept)], str(path)))
    findings.assume(f"{path.name} gives the covariance of {len(names):,} parameters.")
    return names


def apply_structures(
    pairs: Sequence[tuple[Path, str]], prior: Gaussian, taken: Sequence[str], findings: Findings
) -> None:
    """Correlate the pilot points of each file within their zones, as pyemu's prior builder does."""
    seen = set(taken)
    for path, reference in pairs:
        structure, points = _read_structure(reference), _read_points(path)
        points = points[[name in prior.position for name in points.parnme]]
        if not len(points):
            raise InputError(f"{path} has none of the case's adjustable parameters.")
        if twice := [
            n
            for n, again in zip(points.parnme, points.parnme.duplicated(), strict=True)
            if again or n in seen
        ]:
            raise InputError(f"{path}: {some(twice)} would have two covariances. Give only one.")
        seen.update(points.parnme)
        for _, zone in points.groupby("zone", dropna=False):
            names = list(zone.parnme)
            with through_pyemu(path):
                matrix = structure.covariance_matrix(zone.x.to_numpy(), zone.y.to_numpy(), names).x
            sd = prior.sd[[prior.position[name] for name in names]]
            prior.set_covariance(names, matrix / structure.sill * sd * sd[:, np.newaxis])
        findings.assume(
            f"The structure {structure.name} correlates the {len(points):,} pilot points of "
            f"{path.name} within each zone. As in pyemu, its sill does not set their sd."
        )


def _read_cov(path: Path, case: ControlFile) -> Any:
    pyemu, suffix = require("pyemu", "pest"), path.suffix.lower()
    with reading(path), through_pyemu(path):
        if suffix == ".unc":
            return pyemu.Cov.from_uncfile(str(path), pst=case.pst)
        if suffix in (".jcb", ".jco", ".bin"):
            return pyemu.Matrix.from_binary(str(path))
        if suffix in (".cov", ".mat"):
            return pyemu.Matrix.from_ascii(str(path))
        if suffix == ".csv":
            return pyemu.Matrix.from_dataframe(
                require("pandas", "pest").read_csv(path, index_col=0)
            )
    raise InputError(f"Cannot tell the format of {path}. End it in .unc, .cov, .mat, .jcb or .csv.")


def _read_structure(reference: str) -> Any:
    file, _, name = (reference, "", "") if Path(reference).exists() else reference.rpartition(":")
    path = Path(file or reference)
    with reading(path), through_pyemu(path):
        found = require("pyemu", "pest").geostats.read_struct_file(str(path))
    structures = {each.name: each for each in (found if isinstance(found, list) else [found])}
    if not name and len(structures) == 1:
        return next(iter(structures.values()))
    if name.lower() not in structures:
        hint = did_you_mean(name.lower(), structures) if structures else "It has none."
        raise InputError(f"Name one of the structures of {path}, as {path}:NAME. {hint}")
    return structures[name.lower()]


def _read_points(path: Path) -> Any:
    with reading(path), through_pyemu(path):
        if path.suffix.lower() == ".csv":
            points = require("pandas", "pest").read_csv(path).rename(columns=str.lower)
        else:
            points = require("pyemu", "pest").pp_utils.pp_tpl_to_dataframe(str(path))
        if {"parnme", "x", "y"} <= set(points):
            points = points.assign(parnme=points.parnme.str.lower(), zone=points.get("zone", 1))
            points = points.astype({"x": float, "y": float})
            if np.isfinite(points[["x", "y"]].to_numpy()).all():
                return points
    raise InputError(f"{path} must give each pilot point its parnme, x and y.")
