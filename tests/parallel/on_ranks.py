"""Tests for pytest-mpi, on 4 ranks. test_launch.py starts them."""

import os
import signal
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import fes_mpi as fes
from fes_mpi.driver import sampler
from fes_mpi.mcmc import outages
from fes_mpi.parallel import world
from fes_mpi.parallel.shard import Shard
from fes_mpi.parallel.window import node_shared
from fes_mpi.storage import segment
from support import toy
from support.outages import Unreliable
from support.waiting import wait_for

pytestmark = [pytest.mark.mpi(min_size=4), pytest.mark.filterwarnings("ignore:.*walkers")]

WORLD = MPI.COMM_WORLD
WRITERS = ["serial", "mpio"] if h5py.get_config().mpi else ["serial"]


@pytest.fixture
def folder(request):
    return Path(os.environ["SHARED_FOLDER"]) / request.node.name


def on_first(ranks, folder, problem=None, **options):
    """Sample on some ranks while the others sleep; return the run on all."""
    team = world()
    with team.split(WORLD.rank < ranks) as part:
        if WORLD.rank < ranks:
            toy.sample(folder, problem, comm=part.comm, **options)
        team.barrier()
    run = fes.open_run(folder)
    team.barrier()
    return run


def fragile(p):
    if np.any(p["a"] > 1.6):
        raise fes.SolverError
    return toy.forward(p)


@pytest.mark.parametrize(
    "options",
    [
        {"thin": 2, "field_thin": 3},
        {"walkers": 7},
        {"walkers": 4, "modes": 0},
        {"walkers": 3, "modes": 0},
        {"modes": "auto", "warmup": 100},
        {"method": "fes-joint"},
        {"method": "fes-joint", "walkers": 8, "modes": 3},
        {"method": "pcn"},
        {"method": "hybrid"},
    ],
)
def test_the_chain_is_the_same_on_any_ranks_with_either_writer(folder, options):
    digests = set()
    for ranks in (1, 2, 3, 4):
        for writer in WRITERS:
            place = folder / f"{ranks}-{writer}"
            run = on_first(ranks, place, toy.problem(fragile), writer=writer, **options)
            assert run.writer == writer
            digests.add(toy.digest(run))
    assert len(digests) == 1


def test_a_large_basis_and_small_pieces_change_nothing(folder, monkeypatch):
    monkeypatch.setattr(segment, "PIECE_BYTES", 5000)
    field = fes.GaussianField.from_kernel(np.linspace(0, 1, 401), "exponential", length=0.3)
    noise = fes.GaussianNoise([1.0, 0.0], sd=0.3)
    problem = fes.Problem({"u": field}, lambda p: p["u"][[5, 300]], noise)
    options = {"writer": "serial", "warmup": 6, "iterations": 4}
    alone, together = (on_first(n, folder / str(n), problem, **options) for n in (1, 4))
    assert toy.digest(alone) == toy.digest(together)


def signalling(at_call, rank):
    """A problem whose solver gets SLURM's warning in one call on one rank."""
    calls = 0

    def solver(p):
        nonlocal calls
        calls += 1
        if calls == at_call and WORLD.rank == rank:
            os.kill(os.getpid(), signal.SIGUSR1)
        return toy.forward(p)

    return toy.problem(solver, vectorized=False)


@pytest.mark.parametrize("method", ["fes", "fes-joint", "hybrid"])
def test_stops_at_any_point_and_resumes_on_other_ranks_change_nothing(folder, method):
    options = {"method": method, "iterations": 120}
    unbroken = on_first(1, folder / "unbroken", **options)
    places = []
    for job, (ranks, at_call) in enumerate([(2, 3), (3, 37), (4, 21), (1, 400), (4, 100), (3, 90)]):
        problem, writer = signalling(at_call, ranks - 1), WRITERS[job % len(WRITERS)]
        run = on_first(ranks, folder / "broken", problem, writer=writer, **options)
        assert not run.finished
        places.append((run.solver_calls > 0) + run.stored.progress.warm)
    assert set(places) == {0, 1, 2}  # At the start, in warm-up and after it.
    assert toy.digest(on_first(2, folder / "broken", **options)) == toy.digest(unbroken)


def test_extending_on_other_ranks_changes_nothing(folder):
    for ranks, iterations in [(3, 7), (1, 8), (4, 30)]:
        run = on_first(ranks, folder / "extended", iterations=iterations, thin=3, field_thin=2)
    assert toy.digest(run) == toy.digest(on_first(2, folder / "whole", thin=3, field_thin=2))


@pytest.mark.parametrize(("method", "walkers"), [("fes", 14), ("pcn", 4)])
def test_outages_on_one_rank_leave_nothing_in_the_chain(folder, method, walkers, monkeypatch):
    monkeypatch.setattr(outages, "PAUSES", (0, 0))
    options = {"method": method, "walkers": walkers, "iterations": 100}
    whole = on_first(1, folder / "whole", toy.problem(fragile), **options)
    assert whole.failures
    calls_by_rank = whole.solver_calls // 4
    for at_call in (calls_by_rank // 10, calls_by_rank // 3):  # In warm-up, and after it.
        solver = Unreliable(fragile, range(at_call, 10**9) if WORLD.rank == 2 else ())
        with pytest.raises(fes.RunError, match=r"outage.*no licence"):
            toy.sample(folder / "cut", toy.problem(solver, vectorized=False), **options)
        assert fes.open_run(folder / "cut").stored.progress.warm == (at_call > calls_by_rank // 4)
        world().barrier()
    resumed = on_first(3, folder / "cut", toy.problem(fragile), **options)
    assert toy.digest(resumed) == toy.digest(whole)


def test_all_ranks_go_back_and_carry_on_when_an_outage_is_over(folder, monkeypatch):
    solver = Unreliable(fragile, range(200, 10**9) if WORLD.rank == 1 else ())
    monkeypatch.setattr(outages, "sleep", solver.mend)
    options = {"walkers": 4, "modes": 0, "iterations": 150}
    run = on_first(4, folder / "cut", toy.problem(solver, vectorized=False), **options)
    assert solver.mended == (WORLD.rank == 1)
    whole = on_first(1, folder / "whole", toy.problem(fragile), **options)
    assert toy.digest(run) == toy.digest(whole)


def test_rows_arrive_while_their_senders_stay_out_of_mpi(folder):
    shard, counts = Shard(world(), 4), np.ones(4, dtype=int)
    shard.start_gather(np.zeros((1, 3)), counts).finish()  # Connections are made on first use.
    shard.team.barrier()
    pending = shard.start_gather(np.full((1, 3), float(WORLD.rank)), counts)
    if WORLD.rank == 0:
        assert pending.take(np.arange(4))[:, 0].tolist() == [0, 1, 2, 3]
        folder.touch()
    wait_for(folder.exists)
    shard.finish_gathers()


def test_a_rank_waits_only_for_the_rows_that_it_takes(folder):
    shard, counts = Shard(world(), 7), np.array([2, 0, 3, 2])
    if WORLD.rank == 3:
        wait_for(folder.exists)
    pending = shard.start_gather(np.full((counts[WORLD.rank], 3), float(WORLD.rank)), counts)
    if WORLD.rank == 1:
        assert pending.take(np.array([4, 1, 2, 4]))[:, 0].tolist() == [2, 0, 2, 2]
        folder.touch()
    assert pending.take(np.array([5, 0]))[:, 0].tolist() == [3, 0]
    shard.finish_gathers()


class SplitSolver:
    """Each rank of a group computes every other prediction."""

    def setup(self, context):
        self.comm = context.comm
        assert (context.comm.size, context.workers, context.worker) == (2, 2, WORLD.rank // 2)

    def __call__(self, p):
        mine = np.where(np.arange(4) % 2 == self.comm.rank, toy.forward(p), 0.0)
        whole = self.comm.allreduce(mine)
        if self.comm.rank == 1:
            fragile(p)
        return whole


def test_a_solver_on_two_ranks_gives_the_same_chain(folder):
    short = {"warmup": 6, "iterations": 6}
    problem = toy.problem(SplitSolver(), vectorized=False)
    split = on_first(4, folder / "split", problem, ranks_per_solver=2, **short)
    assert split.failures
    assert toy.digest(split) == toy.digest(
        on_first(1, folder / "one", toy.problem(fragile), **short)
    )


@pytest.mark.parametrize("rank", [0, 1])
def test_a_signal_that_breaks_one_rank_of_a_solver_is_a_stop(folder, rank):
    class Broken(SplitSolver):
        calls = 0

        def __call__(self, p):
            self.calls += 1
            try:
                return super().__call__(p)
            finally:
                if self.calls == 60 and WORLD.rank == rank:
                    os.kill(os.getpid(), signal.SIGUSR1)
                    raise ChildProcessError("killed by the signal")

    short = {"warmup": 6, "iterations": 6}
    problem = toy.problem(Broken(), vectorized=False)
    assert not on_first(4, folder / "cut", problem, ranks_per_solver=2, **short).finished
    resumed, whole = (
        on_first(1, folder / n, toy.problem(fragile), **short) for n in ("cut", "one")
    )
    assert toy.digest(resumed) == toy.digest(whole)


@pytest.mark.parametrize("options", [{}, {"ranks_per_solver": 2}, {"walkers": 2, "modes": 0}])
def test_a_hopeless_solver_is_an_error_on_every_rank(folder, options):
    class Hopeless:
        def setup(self, context):
            pass

        def __call__(self, p):
            raise fes.SolverError("no licence")

    with pytest.raises(fes.RunError, match="no licence"):
        toy.sample(folder, toy.problem(Hopeless()), **options)


def test_bad_input_is_an_error_on_every_rank(folder):
    with pytest.raises(fes.InputError, match="single rank"):
        toy.sample(folder, order="sequential")
    toy.sample(folder)
    with pytest.raises(fes.InputError, match="thin was 1"):
        toy.sample(folder, thin=2)


def test_ranks_with_different_problems_or_seeds_are_refused(folder):
    with pytest.raises(fes.InputError, match=r"Rank 2 .*data changed"):
        toy.sample(folder, toy.problem(data=toy.DATA + (WORLD.rank == 2)))
    with pytest.raises(fes.InputError, match=r"Rank 1 .*seed"):
        toy.sample(folder, seed=WORLD.rank)


def test_only_rank_0_warns(folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        toy.sample(folder, walkers=7)
    assert len(caught) == (WORLD.rank == 0)


def test_the_bytes_sent_in_an_iteration_do_not_depend_on_the_mesh(folder, monkeypatch):
    sent = []

    class Watched(sampler.Control):
        def judge(self, state, ensemble, **options):
            verdict = super().judge(state, ensemble, **options)
            sent.append(ensemble.peers.team.sent)
            return verdict

    monkeypatch.setattr(sampler, "Control", Watched)
    for cells in (20, 5000):
        sent.clear()
        field = fes.GaussianField.on_grid((cells,), "exponential", length=0.3)
        problem = fes.Problem({"u": field}, log_likelihood=lambda p: -(p["u"][0] ** 2))
        toy.sample(folder / str(cells), problem, walkers=16, modes=3, warmup=0, iterations=5)
        # The blocks of 4 walkers, and a vote of 5 numbers.
        assert np.diff(sent).tolist() == [8 * (4 * 3 + 5)] * 4


def test_a_large_array_is_held_once_per_node():
    team = world()
    arrays = {"large": np.arange(1e6), "small": np.ones(2)} if team.is_root else {}
    with node_shared(team, arrays) as shared:
        assert shared["large"][-1] == 999_999
        assert shared["small"].tolist() == [1, 1]
        assert not shared["large"].flags.writeable
        team.barrier()
        if team.is_root:
            shared["large"].base[:8] = 255
        team.barrier()
        assert np.isnan(shared["large"][0])
