"""Typed state on disk."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.mcmc.registry import METHODS
from fes_mpi.mcmc.stored import from_arrays, to_arrays
from fes_mpi.mcmc.warmup.adapter import restarted
from fes_mpi.mcmc.warmup.steps import Estimate

RELEASED = Path(__file__).parents[1] / "storage" / "format-1"


@dataclass(frozen=True)
class Tuning:
    omega: Estimate
    later: Estimate | None = None
    count: int = 7


@pytest.mark.parametrize("name", ["fes", "hybrid-in-warmup", "informed"])
def test_a_released_state_is_written_back_under_its_own_keys(name):
    stored = fes.open_run(RELEASED / name).stored
    method = METHODS[stored.settings["method"]]
    parts = (method.tuning_type, stored.tuning()), (method.records_type, stored.walker_arrays())
    for kind, arrays in parts:
        again = to_arrays(from_arrays(kind, arrays))
        np.testing.assert_equal({key: again[key] for key in arrays}, arrays)


def test_absent_keys_take_their_defaults_and_none_is_left_out():
    tuning = from_arrays(Tuning, {"omega": np.array(0.5)})
    assert tuning == Tuning(Estimate(0.5))
    assert to_arrays(tuning) == {"omega": 0.5, "seen_omega": 0, "count": 7}
    with pytest.raises(KeyError, match="omega"):
        from_arrays(Tuning, {})


def test_a_restart_forgets_the_evidence_and_keeps_the_values():
    tuning = Tuning(Estimate(0.5, seen=9), Estimate(0.1, seen=3))
    assert restarted(tuning) == Tuning(Estimate(0.5), Estimate(0.1))
