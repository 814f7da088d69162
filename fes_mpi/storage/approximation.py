"""Approximate draws on disk: one immutable file for each budget, apart from the exact chain."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Literal, Self, TypeAlias

import h5py
import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.storage import files, segment
from fes_mpi.storage.segment import Progress
from fes_mpi.storage.setup import Setup

#: Some draws: arrays (row, column, ...), and each one's first row.
Piece: TypeAlias = tuple[NamedArrays, dict[str, int]]
_SOLVED = "solved/"


@dataclass(frozen=True, kw_only=True)
class Approximation:
    """What is known of the draws that a run holds when `max_calls` has bought no exact chain.

    Attributes
    ----------
    source
        They are draws of the "surrogate", widened by its error; "realisations", which are points
        at which the solver ran, moved to fit the data; or the "walkers" of warm-up.
    calls
        The solver calls behind them.
    mean_error, sd_error
        Estimates, as root mean squares over the parameters' values: of the error of a mean, in
        posterior standard deviations; and of the relative error of a standard deviation.
    output_error
        As `mean_error`, over the predictions and forecasts. An unknown error is infinite.
    checked_on
        How many calls that the surrogate had not seen those estimates rest on.
    draws, exact_draws_needed
        How many rows of them there are, and how many exact ones take their place.
    swallowing
        The sampled noise levels that seem to have swallowed the signal. No error is then known.
    """

    source: Literal["surrogate", "realisations", "walkers"]
    calls: int
    mean_error: float
    sd_error: float
    output_error: float = math.inf
    checked_on: int
    draws: int
    exact_draws_needed: int
    swallowing: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        """One line for whatever shows the draws."""
        return f"approximate: {self.errors_in_words}"

    @property
    def errors_in_words(self) -> str:
        """How far off the draws are."""
        if not math.isfinite(self.mean_error):
            return "the errors of the means and sds are unknown, and may be large"
        sds = f"{self.sd_error:.0%}" if self.sd_error < 1 else f"a factor {1 + self.sd_error:.2g}"
        by = "up to about" if self.source == "walkers" else "about"
        known = math.isfinite(self.output_error)
        outputs = f"{by} {self.output_error:.2g} sd" if known else "an unknown amount"
        return (
            f"means off by {by} {self.mean_error:.2g} sd, sds by {by} {sds}, "
            f"and the outputs' means by {outputs}"
        )


@dataclass(frozen=True)
class ApproximateDraws:
    """Checked reads of one file.

    Attributes
    ----------
    series
        The shape of one point's entry in each quantity.
    columns
        The points in a draw, which stand where a chain has its walkers.
    solved
        How many points with the solver's own answers lie beside a surrogate's draws.
    """

    path: Path
    run_id: int
    series: dict[str, list[int]]
    facts: Approximation
    columns: int
    solved: int = 0
    group: str = ""

    @classmethod
    def standing(cls, folder: Path, setup: Setup, progress: Progress) -> Self | None:
        """The latest approximate draws of a run, unless its exact chain has taken their place."""
        paths = (folder / files.APPROXIMATE).glob(f"{setup.name}-*.h5")
        if (path := max(paths, default=None)) is None or (progress.finished and progress.draws):
            return None
        with files.reading(path) as file:
            header = files.get_header(file)
            facts = Approximation(**header["facts"])
            sizes = header.get("columns", setup.settings["walkers"]), header.get("solved", 0)
            found = cls(path, setup.run_id, header["series"], facts, *sizes)
        return found if progress.draws < facts.exact_draws_needed else None

    def of_solver(self) -> Self:
        """The `solved` points, as one draw."""
        return replace(self, columns=self.solved, group=_SOLVED)

    def read(self, key: str, rows: range, walkers: slice) -> Floats:
        """Some rows of a series, for a run of consecutive walkers."""
        if not rows:
            return np.empty((0, walkers.stop - walkers.start, *self.series[key]))
        with files.reading(self.path) as file:
            where = slice(rows.start, rows.stop)
            return segment.read_rows(file, self.group + key, self.run_id, 0, where, walkers)


def approximation_path(folder: Path, setup: Setup, calls: int) -> Path:
    """Where a run keeps the approximate draws that rest on so many calls."""
    return folder / files.APPROXIMATE / f"{setup.name}-{calls:012d}.h5"


def write_approximation(
    folder: Path,
    setup: Setup,
    facts: Approximation,
    series: dict[str, list[int]],
    columns: int,
    pieces: Iterable[Piece],
    solved: NamedArrays,
) -> None:
    """Store draws that come in pieces, and any `solved` points: arrays (1, point, ...)."""
    path = approximation_path(folder, setup, facts.calls)
    shapes = {key: (setup.rows(key, facts.draws), columns, *each) for key, each in series.items()}
    shapes |= {_SOLVED + key: rows.shape for key, rows in solved.items()}
    size = sum(8 * math.prod(shape) + 4 * math.prod(shape[:2]) for shape in shapes.values())
    sizes = {"columns": columns, "solved": solved["log_likelihood"].size if solved else 0}
    with files.writing(folder):
        path.parent.mkdir(exist_ok=True)
        with files.replacing(path, size) as file:
            files.put_header(file, {"series": series, "facts": asdict(facts), **sizes})
            file.attrs["status"] = facts.label
            for key, shape in shapes.items():
                files.allocate(file, key, shape, np.float64)
                files.allocate(file, f"checksums/{key}", shape[:2], np.uint32)
            for key, rows in solved.items():
                _put_rows(file, _SOLVED + key, rows, 0, setup.run_id)
            for arrays, first_rows in pieces:
                for key, rows in arrays.items():
                    _put_rows(file, key, rows, first_rows[key], setup.run_id)


def _put_rows(file: h5py.File, key: str, rows: Floats, first: int, run_id: int) -> None:
    where = slice(first, first + len(rows))
    file[key][where] = rows
    file[f"checksums/{key}"][where] = segment.checksums(rows, run_id, first, 0)
