"""Rows that sum a table up, and would pass for data."""

import re
from collections import Counter
from collections.abc import Sequence

_SUMMARY = re.compile(r"(grand |sub-? ?)?(totals?|sum|mean|average|avg)\W*", re.IGNORECASE)
# These follow a total, but alone they may well name observations.
_STATISTIC = re.compile(
    r"(min(imum)?|max(imum)?|median|count|n|sd|std\.? ?(dev)?|stdev|variance|rmse?|total .*)\W*",
    re.IGNORECASE,
)


def is_summary(label: str) -> bool:
    """Whether a cell is a word such as Total."""
    return _SUMMARY.fullmatch(label) is not None


def is_statistic(label: str) -> bool:
    """Whether a cell is a word such as Total or Max."""
    return is_summary(label) or _STATISTIC.fullmatch(label) is not None


def lone_summaries(labels: Sequence[tuple[int, str]]) -> list[tuple[int, str]]:
    """Return the summaries among (row, label) pairs. A label that several rows have marks data."""
    counts = Counter(label for _, label in labels)
    return [(row, label) for row, label in labels if counts[label] == 1 and is_summary(label)]


def closing_summary(labels: Sequence[tuple[int, str]], rows: int) -> tuple[int, str] | None:
    """Return the summary that closes a table of so many rows, perhaps with further statistics.

    `labels` holds each cell that `is_statistic`, with the index of its row.
    """
    labelled, first = {row for row, _ in labels}, rows
    while first - 1 in labelled:
        first -= 1
    # Without a row above them, statistics are the table itself.
    return next((found for found in lone_summaries(labels) if found[0] >= first > 0), None)
