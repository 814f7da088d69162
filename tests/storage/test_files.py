"""chain.h5 as other tools see it, and what damage to a run's files leads to."""

import contextlib
import json
import shutil

import h5py
import numpy as np
import pytest
import xarray

import fes_mpi as fes
from fes_mpi.storage import files, segment_writer
from support import toy
from support.launch import run_python

OPTIONS = {"warmup": 3, "iterations": 5, "checkpoint_every": 0, "writer": "serial"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A run of 9 checkpoints, of which the last 5 add a draw each. It keeps segments 6 to 8."""
    return toy.sample(tmp_path_factory.mktemp("run"), start=fes.Ball({}), **OPTIONS)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original.path, tmp_path / "copy")


def resume(folder, **options):
    return toy.sample(folder, start=fes.Ball({}), **OPTIONS | options)


def flip_a_bit(path, key="parameters/u"):
    with h5py.File(path) as file:
        offset = file[key].id.get_offset()
    content = bytearray(path.read_bytes())
    content[offset + 9] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "one bit": flip_a_bit,
    "misplaced": lambda path: shutil.copy(path.parents[1] / "segments/000006.h5", path),
}


@pytest.mark.slow
def test_any_hdf5_tool_sees_one_chain_in_a_moved_folder(tmp_path):
    options = {"checkpoint_every": 0, "thin": 2, "field_thin": 7}
    for iterations in (20, 50, 60):
        toy.sample(tmp_path / "here", writer="serial", iterations=iterations, **options)
    run = fes.open_run((tmp_path / "here").rename(tmp_path / "there"))
    with h5py.File(run.path / "chain.h5") as chain:
        for key in run.stored.keys:
            np.testing.assert_array_equal(chain[key][...], run.stored.series(key).read())
        assert chain.attrs["format_version"] == 2
        assert json.loads(chain.attrs["settings"])["walkers"] == 14
        assert json.loads(chain.attrs["versions"])["numpy"] == np.__version__
        assert "likelihood" in json.loads(chain.attrs["fingerprint"])
        assert chain["segments"][:, 0].tolist() == [29, 29, 30]
    access = {"engine": "h5netcdf", "phony_dims": "sort", "group": "parameters"}
    with xarray.open_dataset(run.path / "chain.h5", **access) as dataset:
        np.testing.assert_array_equal(dataset["a"], run.draws("a"))


def test_a_chain_that_is_open_in_this_process_is_no_damage(original, folder):
    with h5py.File(folder / "chain.h5") as chain:
        held = chain["parameters/a"]
        np.testing.assert_array_equal(held[...], fes.open_run(folder).draws("a"))
        assert resume(folder, iterations=6).iterations == 6
    assert not list(folder.glob("segments/*.damaged-*"))


def test_reading_does_not_start_mpi(original):
    program = "import sys, fes_mpi; fes_mpi.open_run(sys.argv[1]).draws('u'); print(*sys.modules)"
    assert "mpi4py.MPI" not in run_python(0, "-c", program, original.path).stdout.split()


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_bad_volume_is_named_and_never_read(original, folder, damage):
    (volume,) = folder.glob("draws/*.h5")
    damage(volume)
    run = fes.open_run(folder)
    with pytest.raises(fes.RunError, match=rf"{volume.name[:26]}.*h5 is (missing|damaged)"):
        run.draws("u")
    np.testing.assert_array_equal(run.draws("u", start=2), original.draws("u")[2:])


@pytest.mark.parametrize("damage", ["missing", "cut short", "zeroed", "misplaced"])
def test_a_run_does_not_go_on_without_its_volume(folder, damage):
    DAMAGE[damage](*folder.glob("draws/*.h5"))
    with pytest.raises(fes.RunError, match=r"draws/.* Restore it .* start and stop"):
        resume(folder, iterations=6)


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_bad_earlier_segment_costs_nothing(original, folder, damage):
    damage(folder / "segments/000007.h5")
    assert toy.digest(fes.open_run(folder)) == toy.digest(original)
    np.testing.assert_array_equal(resume(folder, iterations=6).draws("u")[:5], original.draws("u"))


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_bad_last_segment_falls_back_to_the_one_before(original, folder, damage, capsys):
    damage(folder / "segments/000008.h5")
    with pytest.warns(UserWarning, match=r"000008\.h5.*falling back"):
        shorter = fes.open_run(folder)
    assert not shorter.finished
    np.testing.assert_array_equal(shorter.draws("u"), original.draws("u")[:4])
    assert toy.digest(resume(folder)) == toy.digest(original)
    assert "falling back" in capsys.readouterr().err
    assert len(list(folder.glob("segments/*.damaged-*"))) == (damage is not DAMAGE["missing"])


def test_the_remedy_for_two_lost_segments_works(original, folder):
    for name in ("000007.h5", "000008.h5"):
        DAMAGE["zeroed"](folder / "segments" / name)
    with pytest.raises(fes.RunError, match=r"000007\.h5.*all later segments and chain\.h5"):
        resume(folder, iterations=6)
    for name in ("segments/000007.h5", "segments/000008.h5", "chain.h5"):
        (folder / name).unlink()
    assert toy.digest(resume(folder, checkpoint_every=60)) == toy.digest(original)


@pytest.mark.parametrize("damage", ["missing", "zeroed"])
def test_a_lost_index_costs_nothing(original, folder, damage):
    DAMAGE[damage](folder / "chain.h5")
    assert toy.digest(fes.open_run(folder)) == toy.digest(original)
    resume(folder)
    with h5py.File(folder / "chain.h5") as chain:
        np.testing.assert_array_equal(chain["parameters/a"], original.draws("a"))


def test_a_chain_never_shows_another_runs_draws(original, folder, tmp_path, monkeypatch):
    other = resume(tmp_path / "other", seed=2)
    shutil.copy(other.path / "chain.h5", folder)
    monkeypatch.chdir(folder)
    with h5py.File("chain.h5") as chain:
        if h5py.version.hdf5_version_tuple >= (2,):
            with pytest.raises(OSError, match="read data"):
                chain["parameters/a"][...]
        else:
            with contextlib.suppress(OSError):
                assert np.isnan(chain["parameters/a"]).all()
    assert toy.digest(resume(folder)) == toy.digest(original)
    with h5py.File("chain.h5") as chain:
        np.testing.assert_array_equal(chain["parameters/a"], original.draws("a"))


def test_a_segment_committed_just_before_a_crash_counts(folder):
    index = (folder / "chain.h5").read_bytes()
    longer = resume(folder, iterations=7)
    (folder / "chain.h5").write_bytes(index)
    assert toy.digest(fes.open_run(folder)) == toy.digest(longer)


def test_a_damaged_basis_is_refused(folder):
    with h5py.File(folder / "setup.h5") as file:
        largest = max(file["priors/u"].values(), key=lambda dataset: dataset.size).name
    flip_a_bit(folder / "setup.h5", largest)
    with pytest.raises(fes.RunError, match=r"setup\.h5 is damaged"):
        resume(folder, iterations=6)


@pytest.mark.skipif(not h5py.get_config().mpi, reason="needs an h5py that is built for MPI")
def test_a_collective_write_that_loses_data_is_mended(original, tmp_path, monkeypatch, capsys):
    fill = segment_writer._fill_collectively

    def lossy(draft, shard, own):
        fill(draft, shard, {key: rows for key, rows in own.items() if key != "parameters/a"})

    monkeypatch.setattr(segment_writer, "_fill_collectively", lossy)
    assert toy.digest(resume(tmp_path, writer="mpio")) == toy.digest(original)
    assert "rank 0 writes it again" in capsys.readouterr().err


def test_a_later_format_asks_for_an_upgrade(folder):
    with h5py.File(folder / "setup.h5", "w") as file:
        files.put_header(file, {"format_version": 99})
    with pytest.raises(fes.RunError, match="Upgrade fes_mpi"):
        fes.open_run(folder)


def test_wrong_names_get_a_hint(original, tmp_path):
    with pytest.raises(fes.InputError, match="holds no run"):
        fes.open_run(tmp_path)
    with pytest.raises(fes.InputError, match="Did you mean 'u'"):
        original.draws("uu")
    with pytest.raises(fes.InputError, match="no field 'a'"):
        original.coefficients("a")
