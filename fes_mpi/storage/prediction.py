"""A prediction on disk: which draws it takes, and the solver's answers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.core.labels import Labels
from fes_mpi.storage import files
from fes_mpi.storage.fingerprint import Fingerprint
from fes_mpi.storage.pages import Page, Record, read_records

PLAN, CALLS, TABLE = "prediction.h5", "calls", "prediction.csv"
_SOURCES = "solver.h5"
_PAGE, _NUMBERS = ".calls", re.compile(r"\d+(-\d+){1,2}")
_NO_OUTPUTS = Labels((), ())


@dataclass(frozen=True)
class Plan:
    """What a prediction is of.

    Attributes
    ----------
    rows, walkers, spacing
        The draws that it chooses from: so many rows, `spacing` draws apart, as the run then had.
    draws
        How many it takes. It is the only thing that a resume may change.
    fingerprint
        That of the forecasts that were asked for, the parameters that were set, and the draws.
    approximation
        If the draws are approximate, a line that says which they are and how far off.
    """

    run: str
    run_id: int
    rows: int
    walkers: int
    spacing: int
    draws: int
    fingerprint: Fingerprint
    approximation: str = ""

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read the plan of the prediction in a folder."""
        if not (folder / PLAN).exists():
            raise InputError(f"{folder} holds no prediction. Give the output folder of predict.")
        with files.reading(folder / PLAN) as file:
            return cls(**files.get_header(file))

    def write(self, folder: Path) -> None:
        """Store it, and get the folder ready for pieces."""
        with files.writing(folder):
            (folder / CALLS).mkdir(exist_ok=True)
            for draft in (folder / CALLS).glob(f".*{files.DRAFT_SUFFIX}"):
                draft.unlink(missing_ok=True)
            with files.replacing(folder / PLAN) as file:
                files.put_header(file, asdict(self))


class Sources(NamedTuple):
    """Digests of the solver's code and values by label, and of its files by path."""

    values: dict[str, str]
    files: dict[str, str]

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read those of a prediction. An older one has none."""
        if not (folder / _SOURCES).exists():
            return cls({}, {})
        with files.reading(folder / _SOURCES) as file:
            return cls(**files.get_header(file))

    def write(self, folder: Path) -> None:
        """Store them."""
        with files.writing(folder), files.replacing(folder / _SOURCES) as file:
            files.put_header(file, self._asdict())


class Answer(NamedTuple):
    """The outputs for the draw with this `number` in the plan, or the `cause` of its failure."""

    number: int
    labels: Labels = _NO_OUTPUTS
    values: Floats = np.empty(0)
    cause: str = ""
    message: str = ""
    seconds: float = 0.0

    def record(self) -> Record:
        """Return it as a page holds it."""
        layout = [self.labels.keys, self.labels.entry_shapes]
        call = [self.number, self.cause, self.message, self.seconds]
        return Record({"layout": layout, "call": call}, self.values)


def page_of(folder: Path, job: int, worker: int) -> Page:
    """Return the file to which a worker appends its answers."""
    return Page(folder / CALLS / f"{job}-{worker}{_PAGE}")


def fold_pages(folder: Path) -> None:
    """Make one piece of the pages, while no worker writes to them."""
    if not (pages := _numbered(folder, _PAGE)):
        return
    if answers := [answer for _, path in pages for answer in _in_page(path)]:
        last = max((numbers[0] for numbers, _ in _numbered(folder, ".h5")), default=0)
        _write_piece(folder, (last + 1, 0, 0), answers)
    with files.writing(folder):
        for _, path in pages:
            path.unlink()


def _write_piece(folder: Path, name: tuple[int, int, int], answers: Sequence[Answer]) -> None:
    layouts = {labels: at for at, labels in enumerate(dict.fromkeys(a.labels for a in answers))}
    header = {
        "layouts": [[labels.keys, labels.entry_shapes] for labels in layouts],
        "calls": [
            [a.number, layouts[a.labels], a.values.size, a.cause, a.message] for a in answers
        ],
        "seconds": float(np.mean([answer.seconds for answer in answers])),
    }
    values = np.concatenate([answer.values for answer in answers])
    path = folder / CALLS / "{:04d}-{:04d}-{:04d}.h5".format(*name)
    with files.writing(folder), files.replacing(path, values.nbytes) as file:
        files.put_header(file, header)
        files.put_array(file, "values", values)


def read_answers(folder: Path) -> dict[int, Answer]:
    """Return the latest answer for each draw that has one, by its number."""
    # Pages first, as a job that is running may fold them into a piece.
    paged = [answer for _, path in _numbered(folder, _PAGE) for answer in _in_page(path)]
    pieced = [answer for _, path in _numbered(folder, ".h5") for answer in _in_piece(path)]
    return dict(sorted({answer.number: answer for answer in pieced + paged}.items()))


def _numbered(folder: Path, suffix: str) -> list[tuple[list[int], Path]]:
    paths = (path for path in (folder / CALLS).glob(f"*{suffix}") if _NUMBERS.fullmatch(path.stem))
    return sorted((list(map(int, path.stem.split("-"))), path) for path in paths)


def _in_page(path: Path) -> Iterator[Answer]:
    with files.blaming(path):
        for header, values in read_records(path):
            number, *rest = header["call"]
            yield Answer(number, _labels(*header["layout"]), values, *rest)


def _in_piece(path: Path) -> Iterator[Answer]:
    with files.reading(path) as file:
        header, values = files.get_header(file), files.get_array(file, "values")
    layouts, seconds = [_labels(*each) for each in header["layouts"]], header.get("seconds", 0.0)
    for number, layout, size, cause, message in header["calls"]:
        yield Answer(number, layouts[layout], values[:size], cause, message, seconds)
        values = values[size:]


def _labels(keys: list[str], shapes: list[list[int]]) -> Labels:
    return Labels(tuple(keys), tuple(map(tuple, shapes)))
