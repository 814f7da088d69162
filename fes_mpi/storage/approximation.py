"""Approximate draws on disk: one immutable file for each budget, apart from the exact chain."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.storage import files, segment
from fes_mpi.storage.segment import Progress
from fes_mpi.storage.setup import Setup


@dataclass(frozen=True)
class Approximation:
    """What is known of the draws that a run holds when `max_calls` has bought no exact chain.

    Attributes
    ----------
    source
        They are draws of the "surrogate", widened by its error; or the "walkers" of warm-up.
    calls
        The solver calls behind them.
    mean_error, sd_error
        Estimates, as root mean squares over the parameters' values: of the error of a mean, in
        posterior standard deviations; and of the relative error of a standard deviation.
    checked_on
        How many calls that the surrogate had not seen those estimates rest on.
    draws, exact_draws_needed
        How many there are for each walker, and how many exact ones take their place.
    """

    source: Literal["surrogate", "walkers"]
    calls: int
    mean_error: float
    sd_error: float
    checked_on: int
    draws: int
    exact_draws_needed: int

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
        by = "about" if self.source == "surrogate" else "up to about"
        return f"means off by {by} {self.mean_error:.2g} sd, and sds by {by} {sds}"


@dataclass(frozen=True)
class ApproximateDraws:
    """Checked reads of one file. `series` has the shape of one walker's entry in each quantity."""

    path: Path
    run_id: int
    series: dict[str, list[int]]
    facts: Approximation

    @classmethod
    def standing(cls, folder: Path, setup: Setup, progress: Progress) -> Self | None:
        """The latest approximate draws of a run, unless its exact chain has taken their place."""
        paths = (folder / files.APPROXIMATE).glob(f"{setup.name}-*.h5")
        if (path := max(paths, default=None)) is None or (progress.finished and progress.draws):
            return None
        with files.reading(path) as file:
            header = files.get_header(file)
            found = cls(path, setup.run_id, header["series"], Approximation(**header["facts"]))
        return found if progress.draws < found.facts.exact_draws_needed else None

    def read(self, key: str, rows: range, walkers: slice) -> Floats:
        """Some rows of a series, for a run of consecutive walkers."""
        if not rows:
            return np.empty((0, walkers.stop - walkers.start, *self.series[key]))
        with files.reading(self.path) as file:
            where = slice(rows.start, rows.stop)
            return segment.read_rows(file, key, self.run_id, 0, where, walkers)


def approximation_path(folder: Path, setup: Setup, calls: int) -> Path:
    """Where a run keeps the approximate draws that rest on so many calls."""
    return folder / files.APPROXIMATE / f"{setup.name}-{calls:012d}.h5"


def write_approximation(
    folder: Path,
    setup: Setup,
    facts: Approximation,
    series: dict[str, list[int]],
    pieces: Iterable[tuple[NamedArrays, dict[str, int]]],
) -> None:
    """Store draws that come in pieces: arrays (row, walker, ...), with each one's first row."""
    walkers, path = setup.settings["walkers"], approximation_path(folder, setup, facts.calls)
    shapes = {key: (setup.rows(key, facts.draws), walkers, *each) for key, each in series.items()}
    size = sum(8 * math.prod(shape) + 4 * math.prod(shape[:2]) for shape in shapes.values())
    with files.writing(folder):
        path.parent.mkdir(exist_ok=True)
        with files.replacing(path, size) as file:
            files.put_header(file, {"series": series, "facts": asdict(facts)})
            file.attrs["status"] = facts.label
            for key, shape in shapes.items():
                files.allocate(file, key, shape, np.float64)
                files.allocate(file, f"checksums/{key}", shape[:2], np.uint32)
            for arrays, first_rows in pieces:
                for key, rows in arrays.items():
                    where = slice(first := first_rows[key], first + len(rows))
                    file[key][where] = rows
                    file[f"checksums/{key}"][where] = segment.checksums(
                        rows, setup.run_id, first, 0
                    )
