"""A whole config: from a TOML file to the arguments of `fes_mpi.sample`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from fes_mpi.config.coarse_table import read_coarse
from fes_mpi.config.keys import KeyedError, as_table, blame, check_keys
from fes_mpi.config.models import read_likelihood, read_solver
from fes_mpi.config.parameters import read_priors
from fes_mpi.config.sampling import KEYS as SAMPLE_KEYS
from fes_mpi.config.sampling import read_options, read_start
from fes_mpi.config.toml_file import read_toml
from fes_mpi.config.values import Values
from fes_mpi.core.errors import InputError, exit_as_error
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.warmup.start import checked_start
from fes_mpi.model.problem import Problem
from fes_mpi.priors import ScalarPrior

TABLES = ("parameters", "forward", "likelihood", "log_likelihood", "coarse", "sample")
DEFAULT_OUTPUT = "out"

Built = TypeVar("Built")


@dataclass(frozen=True)
class Config:
    """What a config says: ``sample(config.problem, config.output, **config.options)`` runs it.

    Attributes
    ----------
    options
        The other keys of ``[sample]``.
    notes
        What the user should know about how the data files were read.
    """

    problem: Problem
    output: Path
    options: dict[str, Any]
    notes: list[str]


def load_config(path: str | Path) -> Config:
    """Read and check a config and the files that it names. No solver is called, nothing written.

    Raises
    ------
    InputError
        With the file, the key and the remedy.
    """
    return built_from(path, _build)


def built_from(path: str | Path, build: Callable[[dict[str, Any], Values], Built]) -> Built:
    """Return what `build` makes of a TOML file's tables, and name the file in its errors."""
    path = Path(path)
    tables = read_toml(path)
    try:
        with exit_as_error(f"The Python code that {path} names"):
            return build(tables, Values(path.absolute().parent))
    except KeyedError as error:
        raise InputError(f"{path}: {error}") from None


def settings_of(options: dict[str, Any]) -> Settings:
    """Return the settings among the options of a `Config`."""
    return Settings.parse(**{name: value for name, value in options.items() if name != "start"})


def _build(tables: dict[str, Any], values: Values) -> Config:
    _check_tables(tables)
    # The cheap checks come before the files and the user's imports.
    sample = as_table("sample", tables.get("sample", {}))
    options = read_options(sample, values)
    output = values.path("sample.output", sample.get("output", DEFAULT_OUTPUT))
    problem = _problem(tables, values)
    start = read_start(sample.get("start"), values)
    if start is not None:
        with blame("sample.start"):
            options["start"] = checked_start(start, problem.space, settings_of(options).walkers)
    return Config(problem, output, options, values.notes)


def _check_tables(tables: dict[str, Any]) -> None:
    for name in tables.keys() & SAMPLE_KEYS:
        raise KeyedError(name, "this key belongs in [sample]. Move it there.")
    check_keys("", tables, TABLES)
    if not tables.get("parameters"):
        raise KeyedError("parameters", "there are none. Add a [parameters.NAME] table for each.")
    given = [name for name in ("forward", "likelihood", "log_likelihood") if name in tables]
    if given not in (["forward", "likelihood"], ["log_likelihood"]):
        found = " and ".join(f"[{name}]" for name in given) or "none of them"
        raise KeyedError(
            "", f"give [forward] with [likelihood], or [log_likelihood] alone; it has {found}."
        )


def _problem(tables: dict[str, Any], values: Values) -> Problem:
    priors = read_priors(tables["parameters"], values)
    role = "forward" if "forward" in tables else "log_likelihood"
    solver, options = read_solver(role, tables[role], values)
    parts = {role: solver, **options}
    if "likelihood" in tables:
        scalars = [name for name, prior in priors.items() if isinstance(prior, ScalarPrior)]
        parts["likelihood"] = read_likelihood(tables["likelihood"], scalars, values)
    if "coarse" in tables:
        parts |= read_coarse(tables["coarse"], values)
    with blame(""):
        return Problem(priors, **parts)
