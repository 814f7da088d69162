"""Few files at any length, whatever a crash interrupts and whoever is reading."""

import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.storage import compaction, reader, segment, volume
from support import toy
from support.crashes import after_each_step
from support.jobs import assert_prefix, draws_in, read_chain, read_plainly


def sample(folder, iterations, **options):
    defaults = {"start": fes.Ball({}), "warmup": 2, "checkpoint_every": 0, "writer": "serial"}
    return toy.sample(folder, iterations=iterations, **defaults | options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return read_chain(sample(tmp_path_factory.mktemp("whole"), 40, checkpoint_every=60).path)


@pytest.fixture
def small_volumes(monkeypatch):
    """They have room for 1, 1, 2, 4, ... draws."""
    monkeypatch.setattr(compaction, "FIRST_VOLUME_BYTES", 1)


def test_a_long_run_has_few_files(tmp_path, whole, small_volumes):
    run = sample(tmp_path, 40)
    assert segment.numbers(tmp_path) == [40, 41, 42]
    ranges = [(v.first, v.stop) for v in volume.Volume.all_of(tmp_path, run.stored.setup)]
    assert ranges == [(0, 1), (1, 2), (2, 4), (4, 8), (8, 16), (16, 32), (32, 48)]
    assert len(list(tmp_path.rglob("*.h5"))) == 3 + 7 + 2
    for chain in (read_chain(tmp_path), read_plainly(tmp_path, whole)):
        np.testing.assert_equal(chain, whole)


@pytest.mark.parametrize(("extended", "volumes"), [(False, 17), (True, 47)])
def test_a_terabyte_needs_a_few_dozen_volumes(extended, volumes):
    draws, first, count = 10**8, 0, 0
    while first < draws:
        first = compaction.volume_stop(first, first + 1 if extended else draws, 10**4)
        count += 1
    assert count == volumes


def test_each_draw_is_copied_once(tmp_path, small_volumes, monkeypatch):
    write, copied = volume.Volume.write, []

    def counting(self, key, row, walker, values):
        copied.extend(range(row, row + len(values)) if key == "log_likelihood" else ())
        write(self, key, row, walker, values)

    monkeypatch.setattr(volume.Volume, "write", counting)
    sample(tmp_path, 10)
    assert copied == list(range(10))


def test_thinned_fields_and_small_pieces_read_the_same(tmp_path, small_volumes, monkeypatch):
    expected = read_chain(sample(tmp_path / "once", 11, field_thin=5, checkpoint_every=60).path)
    monkeypatch.setattr(segment, "PIECE_BYTES", 200)
    monkeypatch.setattr(volume, "_SMALL_GAP_BYTES", 100)
    stored = sample(tmp_path / "often", 11, field_thin=5).stored
    np.testing.assert_equal(read_plainly(stored.folder, expected), expected)
    for key, rows in expected.items():
        np.testing.assert_array_equal(stored.series(key).read(), rows)
        np.testing.assert_array_equal(stored.series(key).read(1, -1, slice(3, 7)), rows[1:-1, 3:7])


def test_a_crash_at_any_step_loses_nothing(tmp_path, whole, small_volumes):
    folder = sample(tmp_path / "run", 2).path
    crashed = after_each_step(folder, lambda: sample(folder, 3), tmp_path / "crashed")
    lengths = [draws_in(read_chain(copy)) for copy in crashed]
    assert lengths == sorted(lengths)
    assert (lengths[0], lengths[-1]) == (2, 3)
    assert sum(not reader.StoredRun(copy).indexed for copy in crashed) >= 5
    for copy in crashed:
        assert_prefix(read_chain(copy), whole)
        assert_prefix(read_plainly(copy, whole), whole)
        sample(copy, 3)
        plain = read_plainly(copy, whole)
        assert draws_in(plain) == 3
        assert_prefix(plain, whole)
        assert len(segment.numbers(copy)) == segment.KEPT
        assert not list(copy.rglob("*.partial"))


def test_an_open_run_stays_as_it_was(tmp_path, small_volumes):
    first = sample(tmp_path, 5)
    digest, summary = toy.digest(first), str(first.summary())
    unread, sent = fes.open_run(tmp_path), pickle.loads(pickle.dumps(first))
    sample(tmp_path, 12)
    assert min(segment.numbers(tmp_path)) > first.stored.last.number
    for run in (first, unread, sent):
        assert (toy.digest(run), str(run.summary())) == (digest, summary)


def test_walkers_too_large_to_hold_ask_to_be_opened_again(tmp_path, monkeypatch):
    monkeypatch.setattr(segment, "PIECE_BYTES", 1000)
    run = sample(tmp_path, 2)
    assert run.stored.state("walkers")["z"].shape == (14, 10)
    acceptance = run.acceptance
    sample(tmp_path, 6)
    assert run.acceptance == acceptance
    with pytest.raises(fes.RunError, match="Open it again"):
        run.stored.state("walkers")


def test_opening_survives_a_compaction_in_its_midst(tmp_path, monkeypatch):
    sample(tmp_path, 2)
    read = reader.Listing.read

    def overtaken(*arguments):
        listing = read(*arguments)
        monkeypatch.undo()
        sample(tmp_path, 7)
        return listing

    monkeypatch.setattr(reader.Listing, "read", overtaken)
    stored = reader.StoredRun(tmp_path)
    assert (stored.lost, stored.progress.draws) == (None, 7)


def open_in(folder):
    """This process's open files there, removed ones too. Other tests' files come and go."""
    targets = (link.resolve() for link in Path("/proc/self/fd").iterdir())
    return [target for target in targets if target.is_relative_to(folder.resolve())]


@pytest.mark.parametrize("walkers", [14, 1400], ids=["short rows", "long rows"])
def test_plain_hdf5_reads_right_through_old_and_new_handles(tmp_path, walkers):
    def extend(iterations):
        return sample(tmp_path, iterations, walkers=walkers, checkpoint_every=60)

    extend(8)
    keys = extend(9).stored.keys  # Its second volume has room for draws 8 to 11.
    with h5py.File(tmp_path / "chain.h5") as used, h5py.File(tmp_path / "chain.h5") as unused:
        held = [used[key] for key in keys]
        for dataset in held:
            dataset[-1, -1], dataset[-1, 0]  # HDF5 reads ahead from here.
        for iterations in (10, 11, 12):
            extend(iterations)
            np.testing.assert_equal(read_plainly(tmp_path, keys), read_chain(tmp_path))
        for key, rows in read_chain(tmp_path).items():
            np.testing.assert_array_equal(unused[key], rows[:9])
        assert open_in(tmp_path)
    assert not open_in(tmp_path)


def test_a_copy_made_of_links_is_not_written_to(tmp_path):
    sample(tmp_path / "run", 4)
    sample(tmp_path / "run", 5)
    linked = shutil.copytree(tmp_path / "run", tmp_path / "linked", copy_function=os.link)
    before = {path: path.read_bytes() for path in linked.rglob("*.h5")}
    sample(tmp_path / "run", 6)
    assert {path: path.read_bytes() for path in before} == before


def test_a_volume_that_was_copied_too_early_is_mended_or_refused(tmp_path, whole):
    sample(tmp_path, 12, checkpoint_every=60)
    sample(tmp_path, 13)
    path = max(tmp_path.glob("draws/*.h5"))
    early = path.read_bytes()
    sample(tmp_path, 15)
    path.write_bytes(early)
    sample(tmp_path, 17)
    assert_prefix(read_plainly(tmp_path, whole), whole)
    path.write_bytes(early)
    with pytest.raises(fes.RunError, match=f"{path.name} is damaged"):
        sample(tmp_path, 18)


def test_a_missing_volume_is_made_again_while_segments_hold_its_draws(
    tmp_path, whole, small_volumes
):
    sample(tmp_path, 3)
    sorted(tmp_path.glob("draws/*.h5"))[1].unlink()
    sample(tmp_path, 3)
    assert_prefix(read_plainly(tmp_path, whole), whole)


def test_volumes_alone_are_not_taken_for_an_empty_folder(tmp_path):
    sample(tmp_path, 2)
    shutil.rmtree(tmp_path / "segments")
    for name in ("chain.h5", "setup.h5"):
        (tmp_path / name).unlink()
    with pytest.raises(fes.InputError, match=r"restore setup\.h5"):
        sample(tmp_path, 2)
