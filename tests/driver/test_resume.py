import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.driver import recorder
from support import toy


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_finished_run_returns_without_a_write(tmp_path):
    run, before = toy.sample(tmp_path), contents(tmp_path)
    for iterations in (30, 10):
        again = toy.sample(tmp_path, iterations=iterations)
        assert again.finished
        assert toy.digest(again) == toy.digest(run)
    assert contents(tmp_path) == before


def test_extending_leaves_earlier_segments_as_they_are(tmp_path):
    toy.sample(tmp_path)
    before = contents(tmp_path / "segments")
    assert toy.sample(tmp_path, iterations=50).draws("a").shape == (50, 14)
    assert before.items() < contents(tmp_path / "segments").items()


def test_a_full_buffer_makes_a_checkpoint(tmp_path, monkeypatch):
    whole = toy.sample(tmp_path / "whole", field_thin=4)
    monkeypatch.setattr(recorder, "BUFFER_BYTES", 12_000)
    cut = toy.sample(tmp_path / "cut", field_thin=4)
    assert len(cut.stored.entries) > 5
    assert toy.digest(cut) == toy.digest(whole)


def field(covariance=toy.U_COV, mean=toy.U_MEAN, **options):
    return fes.GaussianField.from_covariance(covariance, mean=mean, **options)


@pytest.mark.parametrize(
    ("problem", "options", "named"),
    [
        ({"data": toy.DATA + [0, 0, 1e-9, 0]}, {}, "likelihood .data changed"),  # noqa: RUF005
        ({"data": toy.DATA[::-1]}, {}, "likelihood .data changed"),
        ({"data": toy.DATA * [1, np.nan, 1, 1]}, {}, "likelihood .data changed"),
        ({"sd": 0.5}, {}, "likelihood .sd"),
        ({"a": stats.uniform(0.5, 1.6)}, {}, "prior of a"),
        ({"u": field(mean=1.0)}, {}, "prior of u .mean"),
        ({"u": field(covariance=1.001 * toy.U_COV)}, {}, "prior of u .covariance"),
        ({"u": field(transform="exp")}, {}, "prior of u .transform"),
        ({"b": stats.norm()}, {}, "names was 'u, a, v', is now 'u, a, v, b'"),
        ({}, {"walkers": 16, "seed": 2}, "walkers was 14, is now 16; seed was 1, is now 2"),
        ({}, {"method": "pcn"}, "method was 'fes'"),
        ({}, {"warmup": 21}, "warmup was 20"),
        ({}, {"start": fes.Ball({})}, "start"),
    ],
)
def test_a_change_is_refused_by_name(tmp_path, problem, options, named):
    toy.sample(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(fes.InputError, match=named):
        toy.sample(tmp_path, toy.problem(**problem), **options)
    assert contents(tmp_path) == before


def test_a_tiny_datum_beside_a_huge_one_is_watched_too(tmp_path):
    units = np.array([1e7, 1e-13, 1, 1])

    def problem(data):
        return toy.problem(lambda p: toy.forward(p) * units, data=data * units, sd=toy.SD * units)

    toy.sample(tmp_path, problem(toy.DATA))
    with pytest.raises(fes.InputError, match="data changed"):
        toy.sample(tmp_path, problem(toy.DATA * [1, 8, 1, 1]))


def test_rounding_in_the_prior_is_no_change_and_the_stored_basis_is_used(tmp_path):
    toy.sample(tmp_path / "moved", iterations=10)
    elsewhere = toy.problem(u=field(covariance=np.nextafter(toy.U_COV, 2)))
    moved = toy.sample(tmp_path / "moved", elsewhere)
    assert toy.digest(moved) == toy.digest(toy.sample(tmp_path / "unmoved"))


@pytest.mark.parametrize("name", ["chain.h5", "setup.h5", "segments/000000.h5"])
def test_someone_elses_files_are_not_overwritten(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("my thesis")
    with pytest.raises(fes.InputError, match="another output folder"):
        toy.sample(tmp_path)
    assert (tmp_path / name).read_text() == "my thesis"


def test_odd_characters_in_the_path_are_fine(tmp_path):
    folder = tmp_path / "run: 100% [größer] $HOME"
    run = toy.sample(folder, iterations=10)
    assert toy.sample(folder).draws("a")[:10].tolist() == run.draws("a").tolist()
