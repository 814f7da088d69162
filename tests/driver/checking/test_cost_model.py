import pytest

from fes_mpi.driver.checking.cost_model import (
    efficiency,
    in_rounds,
    suitable_overlap,
    suitable_ranks,
)
from fes_mpi.mcmc.settings import Settings


def busy(ranks, spread=0.0, **options):
    return efficiency(Settings(**options), ranks, block=5, seconds=1.0, spread=spread)


@pytest.mark.parametrize(
    ("ranks", "options", "expected"),
    [
        (1, {}, 1),
        (100, {}, 1),
        (100, {"method": "fes-joint"}, 1 / 2),
        (200, {}, 1 / 2),
        (40, {"method": "pcn"}, 2.5 / 3),
        (100, {"ranks_per_solver": 4}, 1),
    ],
)
def test_even_solver_times_give_the_share_that_counting_gives(ranks, options, expected):
    assert busy(ranks, **options) == pytest.approx(expected, abs=0.01)


def test_uneven_times_cost_less_with_more_walkers_a_rank_and_with_less_communication():
    assert busy(16, 0.5, walkers=16) < busy(16, 0.5, walkers=64) < busy(16, 0.5, walkers=256) < 1
    assert busy(16, 0.5, walkers=64, checkpoint_every=1e4) < busy(
        16, 0.5, walkers=64, checkpoint_every=1e4, method="informed"
    )


def test_an_exchange_costs_a_rank_a_message_for_each_of_the_other_group():
    def lost_seconds(ranks):
        share = efficiency(Settings(walkers=ranks), ranks, block=1, seconds=0.1)
        return 0.1 / share - 0.1

    assert lost_seconds(4096) / lost_seconds(1024) == pytest.approx(4, rel=0.1)


def test_suggested_ranks_share_the_walkers_evenly():
    assert suitable_ranks(Settings(walkers=12, ranks_per_solver=2)) == [2, 4, 6, 8, 12, 24]
    assert suitable_ranks(Settings(walkers=31)) == [1, 2, 4, 8, 16, 31]


def test_a_slow_solvers_calls_go_to_idle_ranks():
    def share(seconds, **options):
        settings = Settings(walkers=64)
        return efficiency(settings, 16, block=5, seconds=seconds, spread=0.5, **options)

    assert share(0.5) < 0.9 and 0.95 < share(0.5, may_share=True) <= 1
    assert share(0.01, may_share=True) == share(0.01)


def test_rounds_wait_for_their_slowest_call_unless_they_overlap():
    assert in_rounds(16, 0, 600, 0.0) == pytest.approx(50 / 64)
    assert in_rounds(100, 0, 1000, 0.0) == pytest.approx(0.5)
    assert in_rounds(100, 50, 1000, 0.0) == pytest.approx(1)
    assert suitable_overlap(1, 600, 1.0) == suitable_overlap(10, 600, 0) == 0
    assert 0 < suitable_overlap(16, 600, 0.3) < suitable_overlap(16, 600, 1.0)
    assert suitable_overlap(256, 600, 1.0) <= 150
