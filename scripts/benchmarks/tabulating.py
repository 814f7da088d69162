"""Markdown tables of the results that `measure_once` has kept, as medians with their ranges."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.informed.runs import Result


def results_in(folder: Path, name: str) -> list[Result]:
    """Return one method's results, for all seeds."""
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"{name}-*.json"))]


def peers_in(folder: Path) -> dict[int, list[Result]]:
    """Return ES-MDA's results by the size of its ensemble."""
    sizes = {int(path.stem.split("-")[1]) for path in folder.glob("esmda-*.json")}
    return {size: results_in(folder, f"esmda-{size}") for size in sorted(sizes)}


def best_peer(peers: dict[int, list[Result]], key: str) -> tuple[int | None, list[Result]]:
    """Return the size with the least median of a measure, and its results."""
    medians = {n: np.median(found) for n, each in peers.items() if (found := values_of(each, key))}
    size = min(medians, key=medians.__getitem__, default=None)
    return size, peers.get(size, [])


def values_of(results: list[Result], key: str) -> list[float]:
    """Return a measure, from those results that have it."""
    return [each[key] for each in results if each.get(key) is not None]


def spread(results: list[Result], key: str, digits: int = 2) -> str:
    """Return a measure's median and range; nothing if no result has it."""
    return spread_of(values_of(results, key), digits)


def spread_of(values: list[float], digits: int = 2) -> str:
    """Return the median, with the range if there is one."""
    if not values:
        return ""
    median, low, high = (number(each(values), digits) for each in (np.median, min, max))
    return median if low == high else f"{median} [{low}, {high}]"


def number(value: float, digits: int = 2) -> str:
    """Round to significant digits, but write large numbers out."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def sources(results: list[Result]) -> str:
    """Return which kinds of answer there are, and how many of each."""
    counts = Counter(values_of(results, "source"))
    return ", ".join(f"{source} ({count})" for source, count in counts.most_common())


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table, or nothing if it has no rows."""
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) if rows else ""
