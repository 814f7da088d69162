"""Putting one labelled thing into the order of another. What labels leave in doubt is refused."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Flags, Integers
from fes_mpi.core.indexes import DATE, Level, canonical, date_ranks, index_of
from fes_mpi.core.labels import MismatchError, listed

#: The position of a label that is not there.
ABSENT = -1
_REMEDY = "Give both the same labels, or drop them with .to_numpy() to go by position."
#: Numbers that differ by this share of their range are one, as in single and double precision.
_ROUNDING = 1e-5


def positions(
    wanted: Sequence[Level], given: Sequence[Level], subject: str, needed: Flags | None = None
) -> Integers | None:
    """Return where each of the wanted labels is among the given ones, or raise `MismatchError`.

    Parameters
    ----------
    subject
        What has the given labels, as a message begins.
    needed
        Which of the wanted ones must be there; by default all. The others may be `ABSENT`.

    Returns
    -------
    positions : (wanted,) or None
        None if the two share no labels, and nothing speaks against going by position.
    """
    pairs = _pairs(wanted, given)
    order = None
    if pairs:
        ours, theirs = zip(*(_comparable(wanted[i], given[j]) for i, j in pairs), strict=True)
        rows, their_rows = list(zip(*ours, strict=True)), list(zip(*theirs, strict=True))
        place = {row: index for index, row in enumerate(their_rows)}
        order = np.array([place.get(row, ABSENT) for row in rows])
        shown = [wanted[i] for i, _ in pairs]
        if (lacking := (order == ABSENT) & (True if needed is None else needed)).any():
            raise MismatchError(f"{subject} has nothing for {_shown(shown, lacking)}. {_REMEDY}")
        known, present = set(rows), order != ABSENT
        shared = [index for index, row in enumerate(their_rows) if row in known]
        if len(shared) == present.sum() == len(set(order[present].tolist())):
            return order
        if [their_rows[index] for index in shared] != [row for row in rows if row in place]:
            raise MismatchError(
                f"{subject} has the labels {_shown(shown, present)} in another order or number, "
                "and some repeat, so they cannot say which value is which. Make them distinct, "
                "as with a MultiIndex, or sort both alike."
            )
        order[present] = shared
        wanted = [x.at(present) for i, x in enumerate(wanted) if i not in dict(pairs)]
        given = [x.at(shared) for j, x in enumerate(given) if j not in dict(pairs).values()]
    _refuse_other_order(wanted, given, subject)
    return order


def in_order(value: Any, wanted: Sequence[Level], subject: str, axis: int | None = None) -> Any:
    """Return a mapping's values, or a labelled array, in the wanted order; anything else as it is.

    Parameters
    ----------
    axis
        The one that has the labels; by default the first with several entries.
    """
    if (index := index_of(value)) is None or not index.shape:
        return value
    if axis is None:
        axis = int(np.argmax(np.array(index.shape) > 1))
    order = positions(wanted, index.along(axis), subject)
    if not isinstance(value, Mapping):
        return value if order is None else np.take(np.asarray(value), order, axis=axis)
    if order is None and (firm := [level for level in wanted if not level.doubtful]):
        raise MismatchError(
            f"{subject} has nothing for {_shown(firm[:1], slice(None))}. Give it those keys."
        )
    items = list(value.values())
    return items if order is None else [items[each] for each in order]


def by_names(value: Any, names: Sequence[str] | None, subject: str) -> Any:
    """Do as `in_order` for values whose last axis has these names, if there are any."""
    return in_order(value, [Level.of(names)], subject, axis=-1) if names else value


def aligned(arrays: Mapping[str, Any], names: Sequence[str] | None = None) -> list[Any]:
    """Return arrays whose rows are in the order of the names, or else of the first with labels."""
    wanted: defaultdict[int, list[Level]] = defaultdict(list)
    found = dict(arrays)
    for subject, value in arrays.items():
        if (index := index_of(value)) is None:
            continue
        named = [Level.of(names)] if names and len(index.shape) == 1 else []
        for axis in np.flatnonzero(np.array(index.shape) > 1).tolist():
            own = index.along(axis)
            order = positions(named + wanted[axis], own, subject)
            if order is None:
                wanted[axis] += own
            else:
                found[subject] = np.take(np.asarray(found[subject]), order, axis=axis)
    return list(found.values())


def matrix_in_order(matrix: Any, wanted: Sequence[Level], subject: str) -> Any:
    """Do as `in_order` for a square matrix. An axis without labels is ordered as the other."""
    index = index_of(matrix)
    if index and len(index.shape) == 2:
        axes = [index.along(0), index.along(1)]
    else:
        axes = [[Level.of(matrix.columns)]] if hasattr(matrix, "columns") else []
    axes = [levels for levels in axes if not all(level.doubtful for level in levels)] or axes
    orders = [positions(wanted, levels, subject) for levels in axes]
    found = [order for order in orders if order is not None]
    if not found or len(set(np.shape(matrix))) > 1:
        return matrix
    return np.asarray(matrix)[np.ix_(found[0], found[-1])]


def _pairs(wanted: Sequence[Level], given: Sequence[Level]) -> list[tuple[int, int]]:
    """Which levels mean the same: those of one name first, and then by what labels they share."""
    ranked = []
    for i, ours in enumerate(wanted):
        for j, theirs in enumerate(given):
            if ours.doubtful or theirs.doubtful:
                continue
            own, other = map(set, _comparable(ours, theirs))
            if not own.isdisjoint(other):
                is_namesake = ours.name is not None and ours.name == theirs.name
                ranked.append((not is_namesake, not own <= other, i, j))
    pairs: dict[int, int] = {}
    for *_, i, j in sorted(ranked):
        if i not in pairs and j not in pairs.values():
            pairs[i] = j
    return sorted(pairs.items())


def _comparable(ours: Level, theirs: Level) -> tuple[list[str], list[str]]:
    """The labels as they are written if that finds all, and else in one spelling."""
    if set(ours.texts) <= set(theirs.texts):
        return ours.texts.tolist(), theirs.texts.tolist()
    own, other = (list(map(canonical, level.texts)) for level in (ours, theirs))
    x, y = _fractions(own), _fractions(other)
    if x is not None and y is not None and np.array_equal(_ranks(x), _ranks(y)):
        other = own if np.allclose(x, y, rtol=0, atol=_ROUNDING * np.ptp(x)) else other
    return own, other


def _refuse_other_order(wanted: Sequence[Level], given: Sequence[Level], subject: str) -> None:
    """Refuse labels that decide nothing, but show that position is wrong."""
    for ours in wanted:
        verdicts = [_agree(ours, theirs) for theirs in given]
        if False in verdicts and True not in verdicts:
            theirs, every = given[verdicts.index(False)], slice(None)
            raise MismatchError(
                f"{subject} has the labels {_shown([theirs], every)}, which do not run like "
                f"{_shown([ours], every)}, and may not mean the same. If they do, give both one "
                "kind of index, and name it with .rename_axis(). If the order is right, drop the "
                "labels with .to_numpy()."
            )


def _agree(ours: Level, theirs: Level) -> bool | None:
    """Whether two levels run alike; None if they cannot be compared."""
    if len(ours.texts) != len(theirs.texts):
        return None
    own, other = _comparable(ours, theirs)
    if sorted(own) == sorted(other):
        return own == other
    if ours.doubtful or theirs.doubtful:
        return None
    if all(map(DATE.match, [*own, *other])):
        overlap = max(min(own), min(other)) <= min(max(own), max(other))
        return (overlap or len(own) == 1) and np.array_equal(_ranks(own), _ranks(other))
    if (ours_run := date_ranks(own)) and (theirs_run := date_ranks(other)):
        return not ours_run.isdisjoint(theirs_run)
    x, y = _fractions(own), _fractions(other)
    return None if x is None or y is None else np.array_equal(_ranks(x), _ranks(y))


def _fractions(keys: list[str]) -> Any:
    """The labels as numbers, if they are such and not all whole, as identifiers would be."""
    with contextlib.suppress(ValueError):
        numbers = np.array(keys, dtype=float)
        if np.isfinite(numbers).all() and (numbers % 1).any():
            return numbers
    return None


def _ranks(values: Any) -> Integers:
    return np.unique(values, return_inverse=True)[1]


def _shown(levels: Sequence[Level], which: Any) -> str:
    rows = zip(*(level.texts[which] for level in levels), strict=True)
    return listed([", ".join(text.removesuffix(" 00:00:00") for text in row) for row in rows])
