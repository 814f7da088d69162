"""The example folders: copying them, and that their configs state the Python problems."""

import os
import tomllib

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi import examples
from fes_mpi.config import load_config
from fes_mpi.examples import advection, darcy, langevin, pumping, tomography
from fes_mpi.model.evaluation import Evaluator


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_copy_holds_config_model_and_data(tmp_path):
    folder = tmp_path / "with space" / "new"
    assert examples.write_example("darcy", folder) == folder / "run.toml"
    assert set(contents(folder)) == {"run.toml", "model.py", "data.csv"}
    assert "forward" in tomllib.loads((folder / "run.toml").read_text())


def test_a_second_copy_only_restores_what_is_missing(tmp_path):
    examples.write_example("advection", tmp_path)
    before = contents(tmp_path)
    (tmp_path / "data.csv").unlink()
    os.utime(tmp_path / "run.toml", (0, 0))
    examples.write_example("advection", tmp_path)
    assert contents(tmp_path) == before
    assert (tmp_path / "run.toml").stat().st_mtime == 0


def test_a_users_file_stops_the_copy_before_anything_is_written(tmp_path):
    (tmp_path / "run.toml").write_text("mine")
    with pytest.raises(fes.InputError, match=r"run\.toml exists"):
        examples.write_example("advection", tmp_path)
    assert contents(tmp_path) == {"run.toml": b"mine"}


def test_mistakes_are_named(tmp_path):
    with pytest.raises(fes.InputError, match="Did you mean 'langevin'"):
        examples.write_example("langvin", tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(fes.InputError, match="Cannot write"):
        examples.write_example("langevin", tmp_path / "file")


@pytest.mark.parametrize(
    ("name", "example", "digits"), [("advection", advection, 4), ("langevin", langevin, 3)]
)
def test_the_configs_quote_the_exact_posterior(tmp_path, name, example, digits):
    text = examples.write_example(name, tmp_path).read_text()
    exact = example.exact_posterior()
    for scalar in example.problem().space.scalars:
        assert f"mean {exact.mean(scalar):.{digits}f} and sd {exact.sd(scalar):.{digits}f}" in text


@pytest.mark.parametrize(
    ("name", "example"),
    [
        ("advection", advection),
        ("langevin", langevin),
        ("darcy", darcy),
        ("pumping", pumping),
        ("tomography", tomography),
    ],
)
def test_the_config_is_the_python_problem(tmp_path, name, example):
    ours, theirs = example.problem(), load_config(examples.write_example(name, tmp_path)).problem
    assert ours.space.slices == theirs.space.slices
    for field in ours.space.fields:
        # Signs and repeated modes may differ between two bases; the covariance may not.
        roots = [p.space.fields[field] for p in (ours, theirs)]
        roots = [prior.deviation(np.eye(prior.size)).reshape(prior.size, -1) for prior in roots]
        np.testing.assert_allclose(*(root.T @ root for root in roots), atol=1e-9)

    z = np.random.default_rng(0).standard_normal((3, ours.space.size))
    same = theirs.space.to_coordinates(ours.space.to_physical(z))
    with Evaluator(ours) as first, Evaluator(theirs) as second:
        found = second(same).answers()
        for name, expected in first(z).answers().items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-6)
    np.testing.assert_allclose(*(np.linalg.norm(each, axis=1) for each in (z, same)), rtol=1e-6)
