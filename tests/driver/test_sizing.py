"""The forecast of a run's disk use."""

import shutil
from types import SimpleNamespace

import pytest

import fes_mpi as fes
from fes_mpi.driver import sizing
from fes_mpi.driver.outlook import Spent
from fes_mpi.mcmc.registry import parse_settings
from support import toy


@pytest.mark.parametrize("checkpoint_every", [0, 60])
def test_the_forecast_covers_the_folder(tmp_path, checkpoint_every):
    options = {"walkers": 400, "modes": 2, "warmup": 2, "iterations": 32, "seed": 1}
    needs = sizing.estimate(toy.problem(), parse_settings(options))
    checkpoints = toy.sample(
        tmp_path, checkpoint_every=checkpoint_every, **options
    ).stored.last.number
    used = sum(path.stat().st_size for path in tmp_path.rglob("*.h5"))
    assert used == pytest.approx(needs.disk_bytes(checkpoints), rel=0.1)


def test_a_disk_that_may_be_too_small_gets_a_warning(tmp_path, monkeypatch):
    settings = parse_settings({"walkers": 14, "iterations": 1000})
    draws = sizing.estimate(toy.problem(), settings).draw_bytes

    def check(free):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
        return sizing.check_disk(toy.problem(), settings, Spent.on(None), tmp_path)

    assert check(2.1 * draws) == []
    assert "needs up to" in check(1.5 * draws)[0]
    with pytest.raises(fes.InputError, match="needs about"):
        check(draws)
