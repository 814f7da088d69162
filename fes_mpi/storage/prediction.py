"""A prediction on disk: which draws it takes, and the solver's answers in immutable pieces."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.core.labels import Labels
from fes_mpi.storage import files
from fes_mpi.storage.fingerprint import Fingerprint

PLAN, CALLS, TABLE = "prediction.h5", "calls", "prediction.csv"
_SOURCES = "solver.h5"
_PIECE = re.compile(r"\d+-\d+-\d+\.h5")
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


def write_piece(folder: Path, name: tuple[int, int, int], answers: Sequence[Answer]) -> None:
    """Store answers under the numbers of the job, the worker and its piece."""
    layouts = {labels: at for at, labels in enumerate(dict.fromkeys(a.labels for a in answers))}
    header = {
        "layouts": [[labels.keys, labels.entry_shapes] for labels in layouts],
        "calls": [
            [a.number, layouts[a.labels], a.values.size, a.cause, a.message] for a in answers
        ],
    }
    values = np.concatenate([answer.values for answer in answers])
    path = folder / CALLS / "{:04d}-{:04d}-{:04d}.h5".format(*name)
    with files.writing(folder), files.replacing(path, values.nbytes) as file:
        files.put_header(file, header)
        files.put_array(file, "values", values)


def read_answers(folder: Path) -> dict[int, Answer]:
    """Return the latest answer for each draw that has one, by its number."""
    pieces = [path for path in (folder / CALLS).glob("*.h5") if _PIECE.fullmatch(path.name)]
    answers = {}
    for path in sorted(pieces, key=lambda path: list(map(int, path.stem.split("-")))):
        with files.reading(path) as file:
            header, values = files.get_header(file), files.get_array(file, "values")
        layouts = [Labels(tuple(k), tuple(map(tuple, shapes))) for k, shapes in header["layouts"]]
        for number, layout, size, cause, message in header["calls"]:
            answers[number] = Answer(number, layouts[layout], values[:size], cause, message)
            values = values[size:]
    return dict(sorted(answers.items()))
