"""The record of calls."""

import numpy as np
import pytest

from fes_mpi.model import calls as module
from fes_mpi.model.batch import Batch
from fes_mpi.model.calls import Calls

SIZE, LEADING = 100, np.array([7, 0, 3])


def numbered(first, count):
    """Calls whose every entry tells their number."""
    numbers = np.arange(first, first + count, dtype=float)
    column = numbers[:, np.newaxis]
    return Batch(column + np.arange(SIZE) / 128, numbers, column + np.pi, -column)


def record_of(lots, each=10):
    record = Calls()
    for _ in range(lots):
        record = record.added(numbered(record.made, each), LEADING)
    return record


def test_it_keeps_every_output_exactly_in_few_lots():
    record = record_of(100)
    assert len(record.lots) < 10 and len(record.lots[-1]) == 10
    for kept, made in zip(
        *(vars(b).values() for b in (Batch.joined(record.lots), numbered(0, 1000))), strict=True
    ):
        np.testing.assert_array_equal(kept, made)


@pytest.mark.parametrize("lots", [10, 30, 200])
def test_a_full_record_cuts_old_calls_and_then_drops_them(monkeypatch, lots):
    monkeypatch.setattr(module, "MOST_BYTES", 50_000)
    monkeypatch.setattr(module, "_JOINED_BYTES", 0)
    record = record_of(lots)
    assert sum(a.nbytes for lot in record.lots for a in vars(lot).values()) <= 50_000
    assert (record.made, bool(record.cut), bool(record.dropped)) == (
        10 * lots,
        lots > 10,
        lots > 30,
    )
    for index, (numbers, lot) in enumerate(record.numbered()):
        whole = numbered(numbers.start, len(numbers)).z
        np.testing.assert_array_equal(lot.z, whole[:, LEADING] if index < record.cut else whole)

    again = Calls.from_arrays(record.arrays())
    assert (again.dropped, again.cut) == (record.dropped, record.cut)
    assert all(np.array_equal(a.z, b.z) for a, b in zip(again.lots, record.lots, strict=True))
    numbers, parts = record.whole(5, 12)
    assert len(numbers) == 17 and numbers[-1] == record.made - 1
    np.testing.assert_array_equal(Batch.joined(parts).z[:, 0], numbers)


def test_the_latest_calls_can_be_held_out():
    earlier = record_of(8).without_latest(25)
    np.testing.assert_array_equal(Batch.joined(earlier.lots).log_likelihood, np.arange(55))
