"""The options of a run, checked once for Python and configs alike."""

from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.model.space import Space

MethodName = Literal["fes", "fes-joint", "pcn", "hybrid", "informed"]
DEFAULT_WARMUP = 1000
MOST_AUTO_MODES = 20

#: A resume must repeat these; the other options may change from job to job.
FIXED = (
    "method", "walkers", "modes", "warmup", "thin", "field_thin", "seed", "omega",
    "walk_covariance", "order", "warmup_calls",
)  # fmt: skip


def _no_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


Count = Annotated[int, BeforeValidator(_no_bool), Field(ge=0)]
Positive = Annotated[int, BeforeValidator(_no_bool), Field(ge=1)]


class Settings(BaseModel):
    """The options of `fes_mpi.sample`, which documents them."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    method: MethodName = "fes"
    walkers: Positive = 100
    modes: Count | Literal["auto"] = 5
    warmup: Count | None = None
    iterations: Count = 10_000
    thin: Positive = 1
    field_thin: Positive = 1
    seed: Count | None = None
    omega: Annotated[float, Field(gt=0, le=1)] | None = None
    walk_covariance: list[list[float]] | None = None
    order: Literal["groups", "sequential"] = "groups"
    warmup_calls: Positive | None = None
    target_ess: Annotated[float, Field(gt=0)] | None = None
    checkpoint_every: Annotated[float, Field(ge=0)] = 60.0
    wall_time: float | str | None = None
    progress: bool = True
    ranks_per_solver: Positive = 1
    writer: Literal["auto", "mpio", "serial"] = "auto"
    blas_threads: Positive | None = None

    @classmethod
    def parse(cls, **options: Any) -> Self:
        """Build the settings, or raise an InputError that names the option."""
        plain = {
            name: value.tolist() if isinstance(value, np.generic | np.ndarray) else value
            for name, value in options.items()
        }
        if isinstance(plain.get("walk_covariance"), int | float):
            plain["walk_covariance"] = [[plain["walk_covariance"]]]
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
    def stretches(self) -> bool:
        """Whether the method makes stretch moves, and so needs an ensemble that spans the block."""
        return self.method not in ("pcn", "hybrid")

    @property
    def warmup_iterations(self) -> int:
        """The length of warm-up, for the methods that do not choose it themselves."""
        return DEFAULT_WARMUP if self.warmup is None else self.warmup

    def most_modes(self, space: Space) -> int:
        """The modes of each field in the block; for "auto", the most that it may choose."""
        if self.method == "pcn":
            return 0
        if self.modes != "auto":
            return self.modes
        affordable = (
            modes
            for modes in range(MOST_AUTO_MODES, 0, -1)
            if not self.stretches or 2 * (len(space.block(modes)) + 1) <= self.walkers
        )
        return next(affordable, 0)

    def check(self, space: Space) -> list[str]:
        """Refuse settings that cannot sample this space, and return warnings about poor ones."""
        self._check_options_apply()
        block = len(space.block(self.most_modes(space)))
        if self.walk_covariance is not None:
            self._check_walk_covariance(block)
        if not self.stretches or not block:
            return []
        subject = f"{self.walkers} walkers are"
        remedy = f"Use at least {2 * (block + 1)} walkers, or fewer modes."
        if self.walkers <= block:
            raise InputError(
                f"{subject} too few: stretch moves on {block} coordinates (the scalars and the "
                f"leading modes) need {block + 1} to reach all of the posterior. {remedy}"
            )
        if self.walkers < 2 * (block + 1):
            return [f"{subject} few for {block} stretched coordinates, and mix slowly. {remedy}"]
        return []

    def _check_options_apply(self) -> None:
        limited = {
            "walk_covariance": ("pcn", "hybrid"),
            "warmup_calls": ("informed",),
            "order": ("fes", "fes-joint"),
        }
        for name, methods in limited.items():
            given = getattr(self, name) != Settings.model_fields[name].default
            if given and self.method not in methods:
                raise InputError(
                    f"{name} applies to method {' or '.join(map(repr, methods))}, not to "
                    f"{self.method!r}. Leave it out."
                )
        if self.modes == "auto" and self.method != "pcn" and self.warmup_iterations < 100:
            raise InputError(
                "modes = 'auto' chooses during warm-up. Set warmup to 100 or more, or give a "
                "number of modes."
            )

    def _check_walk_covariance(self, block: int) -> None:
        if self.modes == "auto" and self.method != "pcn":
            raise InputError("walk_covariance fixes the size of the block. Give a number of modes.")
        rows = self.walk_covariance or []
        if [len(row) for row in rows] != [block] * block or not block:
            raise InputError(
                f"walk_covariance must be a {block} x {block} matrix: the scalars, then for "
                "'hybrid' the leading modes of each field."
            )
        matrix = np.array(rows)
        symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError("walk_covariance must be symmetric and positive definite.")
