"""Rows that sum a table up, and would pass for data."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from fes_mpi.core.arrays import Floats

_SUMMARY = re.compile(r"(grand |sub-? ?)?(totals?|sum|mean|average|avg)\W*", re.IGNORECASE)
# These follow a total, but alone they may well name observations.
_STATISTIC = re.compile(
    r"(min(imum)?|max(imum)?|median|count|n|sd|std\.? ?(dev)?|stdev|variance|rmse?|total .*)\W*",
    re.IGNORECASE,
)
# A label with such a word marks a summary only if the numbers bear it out.
_HINT = re.compile(
    r"\b(?:(?P<mean>mean|average|avg|mittel(?:wert)?|moyenne|m[eé]dia|promedio|среднее|平均)"
    r"|(?:sub|zwischen|gesamt)?(?:tota+l[es]?|s[ou]mm?[ae]?)|overall|gesamt"
    r"|^all(?: \w+s)?$|^\u03c3$|итого|合[計计])\b",
    re.IGNORECASE,
)


#: Cells that pass `is_label`, each with the index of its row.
Labels: TypeAlias = Sequence[tuple[int, str]]


def is_label(cell: str) -> bool:
    """Whether a cell could be the label of a summary."""
    is_short_text = (cell[:1].isalpha() or cell[-1:].isalpha()) and cell.count(" ") < 4
    return is_short_text and bool(_is_statistic(cell) or _HINT.search(cell))


def closing_summary(labels: Labels, rows: int) -> tuple[int, str] | None:
    """Return the summary that closes a table of so many rows, perhaps with further statistics."""
    labelled, first = {row for row, label in labels if _is_statistic(label)}, rows
    while first - 1 in labelled:
        first -= 1
    # Without a row above them, statistics are the table itself.
    return next((found for found in _lone(labels) if found[0] >= first > 0), None)


def proven_summary(labels: Labels, values: Floats) -> tuple[int, str] | None:
    """Return the first label whose row of `values`, shape (rows, columns), sums others up.

    Those are all rows without a label, or the ones up or down to the next. An empty label may
    stand for a sum or a mean.
    """
    rows = [-1, *(row for row, _ in labels), len(values)]
    # Only the first few: in a table that is full of such words, some row would fit by chance.
    for above, (row, label), below in zip(rows, labels[:8], rows[2:], strict=False):
        if not (hint := _HINT.search(label)) and label:
            continue
        may_be_sum, may_be_mean = not (hint and hint["mean"]), not hint or hint["mean"]
        for part in (
            np.delete(values, rows[1:-1], 0),
            values[above + 1 : row],
            values[row + 1 : below],
        ):
            for value, column in zip(values[row], part.T, strict=True):
                if len(terms := column[np.isfinite(column)]) > 1 and (
                    (may_be_sum and _is_rounded(value, terms.sum()))
                    or (may_be_mean and np.ptp(terms) and _is_rounded(value, terms.mean()))
                ):
                    return row, label
    return None


def doubtful(labels: Labels) -> Labels:
    """Return the labels that deserve a remark if their rows are kept."""
    return _lone(labels) or [found for found in labels if found[1].lower().startswith("total ")]


def complaint(label: str) -> str:
    """Return the message for a summary in a user's table."""
    what = f"{label!r} marks" if label else "this row has no label, and its numbers are"
    return (
        f"{what} a summary of other rows. Remove it or start the line with #; if it is none, "
        "give it another label."
    )


def _is_statistic(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label) or _STATISTIC.fullmatch(label))


def _lone(labels: Labels) -> Labels:
    """Return the words such as Total that occur once. One that several rows have marks data."""
    counts = Counter(label for _, label in labels)
    return [found for found in labels if counts[found[1]] == 1 and _SUMMARY.fullmatch(found[1])]


def _is_rounded(shown: float, exact: float) -> bool:
    """Whether a number other than zero is another, as a spreadsheet might show it."""
    decimals = len(np.format_float_positional(shown, precision=9).partition(".")[2])
    return abs(shown - exact) < min(0.51 * 10.0**-decimals + 1e-12 * abs(shown), 0.005 * abs(shown))
