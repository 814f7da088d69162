"""The options of a run. Each is declared here alone, for Python, configs and the command."""

import os
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from fes_mpi.core.errors import InputError, did_you_mean

DEFAULT_WARMUP = 1000


@dataclass(frozen=True)
class Option:
    """What an option is besides its type and its default.

    Attributes
    ----------
    doc
        Its entry in the docstring of `fes_mpi.sample`.
    fixed
        A resume must repeat it. A run from before the option existed counts as having its default.
    per_rank
        Ranks may differ in it.
    kind
        How a config and the command line spell its value.
    flag, commands
        The help text of its flag, and the commands that have that flag.
    """

    doc: str
    fixed: bool = False
    per_rank: bool = False
    kind: Literal["plain", "count", "amount", "duration", "matrix", "switch", "paths"] = "plain"
    flag: str = ""
    commands: tuple[str, ...] = ()


def _no_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def _number_as_matrix(value: Any) -> Any:
    return [[value]] if isinstance(value, int | float) else value


def _paths(value: Any) -> Any:
    """Return the paths in a path, a run, or lists of those."""
    if isinstance(value, list | tuple):
        return tuple(path for each in value for path in _paths(each))
    path = getattr(value, "path", value)
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError("give a list of runs, their folders, or pairs of ensembles' files")
    return (os.fspath(path),)


Count = Annotated[int, BeforeValidator(_no_bool), Field(ge=0)]
Positive = Annotated[int, BeforeValidator(_no_bool), Field(ge=1)]
Matrix = Annotated[list[list[float]], BeforeValidator(_number_as_matrix)]


class Settings(BaseModel):
    """The options of `fes_mpi.sample`. Whether they suit a method is for that method to check."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    method: Annotated[str, Option("The sampler's name.", fixed=True)] = "fes"
    walkers: Annotated[Positive, Option("The size of the ensemble.", fixed=True)] = 100
    modes: Annotated[
        Count | Literal["auto"],
        Option(
            'How many leading modes of each field join the scalars in the block, or "auto".',
            fixed=True,
        ),
    ] = 5
    iterations: Annotated[
        Count,
        Option(
            "The total after warm-up. One iteration is one sweep of the method's moves.",
            kind="count",
            flag="The total after warm-up; a larger number extends the run.",
            commands=("run", "check"),
        ),
    ] = 10_000
    warmup: Annotated[
        Count | None,
        Option(
            'Iterations that tune and are not kept. By default 1,000; "informed" chooses its own.',
            fixed=True,
            kind="count",
            flag="Warm-up iterations.",
            commands=("run", "check"),
        ),
    ] = None
    thin: Annotated[Positive, Option("Keep every n-th iteration as a draw.", fixed=True)] = 1
    field_thin: Annotated[Positive, Option("Keep whole fields at every n-th draw.", fixed=True)] = 1
    seed: Annotated[
        Count | None, Option("By default a random one, which the run stores.", fixed=True)
    ] = None
    omega: Annotated[
        Annotated[float, Field(gt=0, le=1)] | None,
        Option("Fixes the pCN step, which warm-up tunes otherwise.", fixed=True),
    ] = None
    walk_covariance: Annotated[
        Matrix | None,
        Option(
            'Fixes the random walk of "pcn" and "hybrid", in the block\'s standard normal '
            "coordinates.",
            fixed=True,
            kind="matrix",
        ),
    ] = None
    order: Annotated[
        Literal["groups", "sequential"],
        Option(
            '"sequential" moves one walker at a time, as in the paper\'s Algorithm 1, on one rank.',
            fixed=True,
        ),
    ] = "groups"
    warmup_calls: Annotated[
        Positive | None,
        Option('The most solver calls that the warm-up of "informed" may make.', fixed=True),
    ] = None
    surrogate: Annotated[
        bool,
        Option(
            'Whether "informed" learns a model of the solver, which saves calls and costs '
            "milliseconds for each.",
            fixed=True,
        ),
    ] = True
    overlap: Annotated[
        Count,
        Option(
            'How many calls go on running while "informed" learns from the others and plans the '
            "next. That keeps ranks busy, more of them than walkers too. `check` advises on it.",
            fixed=True,
        ),
    ] = 0
    reuse: Annotated[
        tuple[str, ...],
        BeforeValidator(lambda value: () if value is None else _paths(value)),
        Option(
            'Earlier calls for "informed" to start from: runs or their folders, pairs of a '
            "parameter and an observation ensemble, or a PEST control file for all its pairs. "
            "They stay untouched, and `max_calls` does not count them.",
            kind="paths",
            flag="Start from the calls of an earlier run, or of a PEST control file's ensembles. "
            "Repeat it for more, or for a parameter and then an observation ensemble.",
            commands=("run", "check"),
        ),
    ] = ()
    checkpoint_every: Annotated[
        Annotated[float, Field(ge=0)] | None,
        Option(
            "Seconds between checkpoints. By default 60, or after warm-up ten iterations if those "
            "take longer."
        ),
    ] = None
    wall_time: Annotated[
        float | str | None,
        Option(
            "Stop in time for this limit, which counts from the start of the process: seconds, or "
            "text as for ``sbatch --time``. The limit of a SLURM job is found without it.",
            per_rank=True,
            kind="duration",
            flag="Checkpoint and stop within this time, as for sbatch --time: 90 (minutes), "
            "1:30:00, 2-12.",
            commands=("run",),
        ),
    ] = None
    target_ess: Annotated[
        Annotated[float, Field(gt=0)] | None,
        Option(
            "Finish early once all that the verdict judges has converged, and has this "
            "effective sample size.",
            kind="amount",
            flag="Finish early once the smallest effective sample size reaches N.",
            commands=("run",),
        ),
    ] = None
    max_calls: Annotated[
        Positive | None,
        Option(
            "The most solver calls that the answer is made of, over all jobs. If they buy no exact "
            'chain, "informed" gives approximate draws. A larger number carries on.',
            kind="count",
            flag="Spend at most N solver calls on the run; a larger number carries on.",
            commands=("run", "check"),
        ),
    ] = None
    accept_changed_solver: Annotated[
        bool,
        Option(
            "Resume although the solver or the likelihood now gives other answers. The walkers "
            "are evaluated anew, and the run keeps a warning that it mixes two posteriors.",
            kind="switch",
            flag="Resume although the solver has changed. The run then mixes two posteriors.",
            commands=("run",),
        ),
    ] = False
    progress: Annotated[bool, Option("Report on standard error.", per_rank=True)] = True
    ranks_per_solver: Annotated[
        Positive, Option("How many ranks make each solver call together.")
    ] = 1
    writer: Annotated[
        Literal["auto", "mpio", "serial"],
        Option('"mpio" or "serial"; by default "mpio" if h5py is built for MPI.'),
    ] = "auto"
    blas_threads: Annotated[
        Positive | None,
        Option(
            "BLAS threads for the solver; by default the rank's share of the cores.", per_rank=True
        ),
    ] = None

    @classmethod
    def options(cls) -> dict[str, Option]:
        """Each option's declaration, by name."""
        return {
            name: next(entry for entry in field.metadata if isinstance(entry, Option))
            for name, field in cls.model_fields.items()
        }

    @classmethod
    def default(cls, name: str) -> Any:
        """An option's default."""
        return cls.model_fields[name].default

    @classmethod
    def parse(cls, /, **options: Any) -> Self:
        """Build the settings, or raise an InputError that names the option."""
        plain = {
            name: value.tolist() if isinstance(value, np.generic | np.ndarray) else value
            for name, value in options.items()
        }
        try:
            return cls(**plain)
        except ValidationError as error:
            raise InputError(cls._explain(error.errors()[0], plain)) from None

    @classmethod
    def _explain(cls, error: Any, options: dict[str, Any]) -> str:
        name = error["loc"][0]
        if name not in cls.model_fields:
            return f"There is no option {name!r}. {did_you_mean(name, cls.model_fields)}"
        start = f"{name} = {options[name]!r} is not valid"
        if name == "modes":
            return f"{start}: give a whole number from 0, or 'auto'."
        if error["type"] == "literal_error":
            choices = get_args(cls.model_fields[name].annotation)
            return f"{start}. {did_you_mean(str(options[name]), choices)}"
        reason = error["msg"].removeprefix("Value error, ").replace("Input", "it", 1)
        return f"{start}: {reason}."

    @property
    def warmup_iterations(self) -> int:
        """The length of warm-up, for the methods that do not choose it themselves."""
        return DEFAULT_WARMUP if self.warmup is None else self.warmup

    def are_met_by(self, *, warm: bool, iterations: int, ess: float) -> bool:
        """Whether a run has the iterations, or the effective sample size, that are asked for."""
        reached = self.target_ess is not None and ess >= self.target_ess
        return warm and (reached or iterations >= self.iterations)
