"""Place the nodes of a spline, so that it is accurate between them too."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError
from fes_mpi.core.memory import available_bytes, format_bytes
from fes_mpi.priors.families.span import Span, scatter
from fes_mpi.priors.families.spline import Spline

# In the logarithm of a value. A kernel changes wholly over two such steps.
_WIDEST_STEP = 1.6
#: The closest that nodes may come.
FINEST_STEP = 0.002
_MOST_BYTES = 4e9
_MOST_NODES = 20_000
_SCATTERED_CHECKS = 100


class Tabulated(Protocol):
    """A vector that depends smoothly on the hyperparameters, and stands for a covariance."""

    def entries(self, values: Floats) -> Floats:
        """Return the vector at values (p,)."""

    def error(self, values: Floats, entries: Floats) -> float:
        """Return how far a vector's covariance is from that at values (p,), over the variance."""


class Fit(NamedTuple):
    """A spline, and the largest error that was found in it."""

    spline: Spline
    error: float


def tabulate(target: Tabulated, span: Span, tolerance: float, finest: float) -> Fit | None:
    """Return a spline within `tolerance`, or None if nodes `finest` apart do not give one."""
    nodes = [_first_nodes(*np.log(ends)) for ends in span.ends]
    table = _Table(target, span)
    # The largest error may lie beside the points that are checked, so these must have room.
    aim = 0.8 * tolerance
    for share in (1, 1 / 2, 1 / 4, 1 / 8):
        for axis in range(len(nodes)):
            for others in _lines(nodes, axis):
                refined = _refine(table, others, axis, share * aim, finest)
                if refined is None:
                    return None
                nodes[axis] = others[axis] = refined
        spline = table.spline(nodes)
        error = max(target.error(values, spline(values)) for values in _checks(nodes))
        if error <= 0.9 * tolerance:
            return Fit(spline, error)
    return None


class _Table:
    """Splines through the target's vectors, each of which is computed once."""

    def __init__(self, target: Tabulated, span: Span) -> None:
        self.target, self._span = target, span
        self._known: dict[tuple[float, ...], Floats] = {}
        # The vectors and the spline are in memory together.
        self._room = min(_MOST_BYTES, available_bytes() / 3)

    def spline(self, nodes: list[Floats]) -> Spline:
        """Return the spline along the axes that have more than one node."""
        places = list(itertools.product(*nodes))
        first = self._entries(places[0])
        self._require_room(nodes, first.nbytes)
        table = np.empty((len(places), len(first)))
        for row, place in zip(table, places, strict=True):
            row[:] = self._entries(place)
        varied = [logs for logs in nodes if len(logs) > 1]
        return Spline.through(varied, table.reshape(*map(len, varied), -1))

    def _entries(self, logs: tuple[float, ...]) -> Floats:
        if logs not in self._known:
            self._known[logs] = self.target.entries(np.exp(logs))
        return self._known[logs]

    def _require_room(self, nodes: list[Floats], each: int) -> None:
        def fits(part: Span) -> bool:
            counts = [
                min(len(logs), max(4, 2 + int(np.sum((low < logs) & (logs < high)))))
                for logs, (low, high) in zip(nodes, np.log(part.ends), strict=True)
            ]
            return math.prod(counts) <= min(_MOST_NODES, self._room / each)

        count = math.prod(map(len, nodes))
        if count > min(_MOST_NODES, self._room / each):
            raise InputError(
                f"Covering {self._span} takes {count:,} or more tables of the covariance, of "
                f"{format_bytes(each)} each. There is room for {format_bytes(self._room)}, in at "
                f"most {_MOST_NODES:,} tables. {self._span.advice(fits)} Or raise tolerance, leave "
                "fewer of the kernel's options unknown, or use fewer cells or modes."
            )


def _first_nodes(low: float, high: float) -> Floats:
    high = max(high, low + 1e-6)
    return np.linspace(low, high, max(4, 1 + math.ceil((high - low) / _WIDEST_STEP)))


def _lines(nodes: list[Floats], axis: int) -> Iterator[list[Floats]]:
    """Yield the nodes along one axis, with each other value at its ends and in its middle."""
    choices = [[0, len(logs) // 2, -1] if i != axis else [0] for i, logs in enumerate(nodes)]
    for picks in itertools.product(*choices):
        yield [nodes[i] if i == axis else nodes[i][[pick]] for i, pick in enumerate(picks)]


def _refine(
    table: _Table, line: list[Floats], axis: int, aim: float, finest: float
) -> Floats | None:
    """Halve the intervals of a line until each is within the aim at its middle."""
    while True:
        logs, spline = line[axis], table.spline(line)
        middles = (logs[:-1] + logs[1:]) / 2
        places = np.exp(list(itertools.product(*line[:axis], middles, *line[axis + 1 :])))
        errors = np.array([table.target.error(values, spline(values[[axis]])) for values in places])
        if errors.max() <= aim:
            return logs
        # A bad interval spoils its neighbours, which may need nothing once it is mended.
        split = ~(errors <= max(aim, errors.max() / 8))
        if np.diff(logs)[split].min() < 2 * finest:
            return None
        line[axis] = np.union1d(logs, middles[split])


def _checks(nodes: list[Floats]) -> Floats:
    """Return values (m, p) between the nodes, and the range's corners."""
    if len(nodes) == 1:
        places = np.add.outer(np.arange(len(nodes[0]) - 1), [0.3, 0.5, 0.7]).reshape(-1, 1)
    else:
        places = scatter(_SCATTERED_CHECKS, len(nodes)) * [len(logs) - 1 for logs in nodes]
    between = [
        np.interp(x, np.arange(len(logs)), logs) for x, logs in zip(places.T, nodes, strict=True)
    ]
    corners = list(itertools.product(*(logs[[0, -1]] for logs in nodes)))
    return np.exp(np.vstack([np.transpose(between), corners]))
