"""A parameter uncertainty file: blocks of standard deviations, and of covariance matrices."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from fes_mpi.config.pest.files import Block, find_file, number, read_blocks, read_names
from fes_mpi.config.pest.matrices import Matrix, read_matrix
from fes_mpi.config.pest.rows import Row, keywords
from fes_mpi.core.errors import InputError

_RANGE = ("first_parameter", "last_parameter")
_KEYWORDS = ("file", "variance_multiplier", "parameter_list_file", *_RANGE)


def read_uncertainty_file(
    path: Path, folders: Sequence[Path], orders: Sequence[list[str]]
) -> Matrix:
    """Return the covariance of all that the file names.

    Parameters
    ----------
    folders
        Where to look for the files that it cites, in turn.
    orders
        The lists of parameters in which a matrix's first and last may be meant, in turn.
    """
    parts = []
    for block in read_blocks(path, _kind):
        kind = block.head.words[-1].lower()
        if kind == "standard_deviation":
            parts.append(_deviations(block))
        elif kind == "covariance_matrix":
            parts.append(_covariance(keywords(block, _KEYWORDS), folders, orders))
        else:
            raise block.head.error("a block must be STANDARD_DEVIATION or COVARIANCE_MATRIX.")
    if not parts:
        raise InputError(f"{path} has no block, such as START STANDARD_DEVIATION. Add one.")
    values = sparse.block_diag([part.values for part in parts], format="csr")
    return Matrix([name for part in parts for name in part.names], values)


def _kind(words: list[str]) -> str | None:
    return words[1] if words[0] == "start" and len(words) == 2 else None


def _deviations(block: Block) -> Matrix:
    names, deviations, factor = [], [], 1.0
    for line in block.body:
        name, word = [*line.words, ""][:2]
        if name.lower() == "start" and word[:1].isalpha():
            raise line.error("the block above is not closed. Add END STANDARD_DEVIATION.")
        if not 0 <= (value := number(word, line.place, name)) < np.inf:
            raise line.error(f"{name} needs a finite value from zero up.")
        if name.lower() != "std_multiplier":
            names.append(name.lower())
            deviations.append(factor * value)
        elif line is block.body[0]:
            factor = value
        else:
            raise line.error("std_multiplier must come first in its block. Move it there.")
    return Matrix(names, sparse.csr_array(sparse.diags_array(np.square(deviations))))


def _covariance(block: Row, folders: Sequence[Path], orders: Sequence[list[str]]) -> Matrix:
    def cited(keyword: str) -> Path:
        paths = [find_file(folder, block.text(keyword)) for folder in folders]
        return next((path for path in paths if path.exists()), paths[0])

    names, values = read_matrix(cited("file"))
    size, has_range = values.shape[0], block.cells.keys() & _RANGE
    if "parameter_list_file" in block.cells:
        if has_range:
            raise InputError(f"{block.place} has a list of parameters and a range. Give one.")
        names = read_names(cited("parameter_list_file"))
    elif has_range:
        first, last = map(block.name, _RANGE)
        ranges = [
            order[order.index(first) : order.index(last) + 1]
            for order in orders
            if first in order and last in order
        ]
        if not ranges:
            raise InputError(f"{block.place}: the control file lacks {first} or {last}.")
        names = next((each for each in ranges if len(each) == size), ranges[0])
    if len(names) != size:
        raise InputError(
            f"{block.place}: {block.text('file')} has {size:,} rows, for {len(names):,} "
            "parameters. Name one for each, in parameter_list_file, or by first_parameter and "
            "last_parameter."
        )
    return Matrix(names, values * block.number("variance_multiplier", 1.0))
