"""Pilot points, and the geostatistical structures of PEST's groundwater utilities."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fes_mpi.config.pest.files import Block, number, read_blocks, read_lines, split_words
from fes_mpi.config.pest.rows import Row, keywords, read_rows
from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.priors.anisotropy import Anisotropy

#: The correlation of each VARTYPE, by the distance over A: spherical, exponential and Gaussian.
_SHAPES: dict[float, Callable[[Floats], Floats]] = {
    1: lambda r: np.where(r < 1, 1 - r * (1.5 - 0.5 * r * r), 0),
    2: lambda r: np.exp(-r),
    3: lambda r: np.exp(-r * r),
}
_OF_A_STRUCTURE = ("nugget", "numvariogram", "transform", "mean", "maxpowercov")
_OF_A_VARIOGRAM = ("vartype", "a", "bearing", "anisotropy")


class Point(NamedTuple):
    """A pilot point."""

    name: str
    x: float
    y: float
    zone: str


class Structure(NamedTuple):
    """A nugget, and nested variograms, each with its contribution, shape and metric."""

    name: str
    nugget: float
    variograms: list[tuple[float, Callable[[Floats], Floats], Anisotropy]]

    def correlation(self, points: list[Point]) -> Floats:
        """Return that of n points, shape (n, n)."""
        places = np.array([(point.x, point.y) for point in points])
        covariance = self.nugget * np.eye(len(points))
        for contribution, shape, metric in self.variograms:
            covariance += contribution * shape(metric.distances(places, places))
        return covariance / covariance[0, 0]


def read_structure(reference: str) -> Structure:
    """Read ``FILE:NAME``, or a file's only structure."""
    file, _, name = (reference, "", "") if Path(reference).exists() else reference.rpartition(":")
    path, name = Path(file or reference), name.lower()
    blocks: dict[str, dict[str, Block]] = {"structure": {}, "variogram": {}}
    for block in read_blocks(path, lambda w: w[0] if w[0] in blocks and len(w) == 2 else None):
        kind, own = (word.lower() for word in block.head.words)
        # pyemu writes a shared variogram again for each structure.
        first = blocks[kind].setdefault(own, block)
        if [line.words for line in first.body] != [line.words for line in block.body]:
            raise block.head.error(f"another {kind} is called {own}. Give each its own name.")
    structures = blocks["structure"]
    if not name and len(structures) == 1:
        (name,) = structures
    if name not in structures:
        hint = did_you_mean(name, structures) if structures else "It has none."
        raise InputError(f"Name one of the structures of {path}, as {path}:NAME. {hint}")
    return _structure(name, structures[name], blocks["variogram"])


def read_points(path: Path) -> list[Point]:
    """Read a table with ``parnme``, ``x``, ``y`` and perhaps ``zone``, or a template."""
    points = []
    for row in read_rows(path) if path.suffix.lower() == ".csv" else _template_rows(path):
        x, y = row.number("x"), row.number("y")
        if not math.isfinite(x + y):
            raise InputError(f"{row.place}: a pilot point needs a finite x and y.")
        zone = re.sub(r"\.0*$", "", row.name("zone", ""))
        points.append(Point(row.name("parnme"), x, y, zone))
    return points


def _template_rows(path: Path) -> list[Row]:
    lines = read_lines(path)
    if not lines or not (head := re.fullmatch(r"\s*[pj]tf\s+(\S)\s*", lines[0].text, re.I)):
        raise InputError(f"{path} must be a template that starts like 'ptf ~', or end in .csv.")
    rows = []
    for line in lines[1:]:
        before, *marked = line.text.split(head[1])
        if marked:
            cells = dict(zip(("label", "x", "y", "zone"), split_words(before), strict=False))
            rows.append(Row(line.place, cells | {"parnme": marked[0].strip()}))
    return rows


def _structure(name: str, block: Block, variograms: dict[str, Block]) -> Structure:
    cited = [line for line in block.body if line.words[0].lower() == "variogram"]
    row = keywords(Block(block.head, [x for x in block.body if x not in cited]), _OF_A_STRUCTURE)
    if row.number("numvariogram", len(cited)) != len(cited):
        raise block.head.error(f"it cites {len(cited)} variograms. Correct NUMVARIOGRAM.")
    nested = []
    for line in cited:
        _, own, word = [*line.words, "", ""][:3]
        if own.lower() not in variograms:
            raise line.error(f"the file has no variogram {own!r}. Add it.")
        contribution = number(word, line.place, "the contribution")
        nested.append((contribution, *_variogram(variograms[own.lower()])))
    shares = [row.number("nugget", 0.0), *(each[0] for each in nested)]
    if min(shares) < 0 or not 0 < sum(shares) < math.inf:
        raise block.head.error("give a nugget and contributions from zero up, and not all zero.")
    return Structure(name, shares[0], nested)


def _variogram(block: Block) -> tuple[Callable[[Floats], Floats], Anisotropy]:
    row = keywords(block, _OF_A_VARIOGRAM)
    if (shape := _SHAPES.get(row.number("vartype"))) is None:
        raise block.head.error("only VARTYPE 1, 2 and 3 have a sill, and so a correlation.")
    length, ratio = row.number("a"), row.number("anisotropy", 1.0)
    if not (0 < length < math.inf and 0 < ratio < math.inf):
        raise block.head.error("A and ANISOTROPY must be positive.")
    # The bearing runs clockwise from north, and A lies along it.
    angle = math.radians((90 - row.number("bearing", 0.0)) % 180)
    return shape, Anisotropy([length, length / ratio], angle, 2)
