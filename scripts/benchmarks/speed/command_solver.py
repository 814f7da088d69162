"""What CommandSolver adds to a bare subprocess.run, for a field of 1,000 values.

The program is `cp`, so a call writes 1,000 values and reads 1,000 back. The bare run only starts
the same program on a file that already exists. Calls of the two alternate, and medians are shown.
"""

import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fes_mpi import CommandSolver, InputFile, OutputFile

VALUES = 1000
CALLS = 500


def milliseconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return 1000 * (time.perf_counter() - began)


def compare(suffix: str, folder: Path) -> tuple[float, float]:
    """Return the median milliseconds of a bare run and of a solver call."""
    field = np.random.default_rng(1).standard_normal(VALUES)
    command = ["cp", f"field{suffix}", f"output{suffix}"]
    solver = CommandSolver(
        command, inputs=InputFile("{name}" + suffix), outputs=OutputFile(command[2]), timeout=60
    )
    np.savetxt(folder / "field.txt", field)
    np.save(folder / "field.npy", field)
    bare, wrapped = [], []
    try:
        np.testing.assert_array_equal(solver({"field": field}), field)
        for _ in range(CALLS):
            bare.append(milliseconds(lambda: subprocess.run(command, cwd=folder, check=True)))
            (folder / command[2]).unlink()  # overwriting a file makes ext4 flush it
            wrapped.append(milliseconds(lambda: solver({"field": field})))
    finally:
        solver.close()
    return float(np.median(bare)), float(np.median(wrapped))


def main() -> None:
    print(f"{'files':<8}{'bare (ms)':>11}{'CommandSolver':>15}{'added':>8}")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in (".txt", ".npy"):
            bare, wrapped = compare(suffix, Path(folder))
            print(f"{suffix:<8}{bare:>11.2f}{wrapped:>15.2f}{wrapped - bare:>8.2f}")
