"""Running the informed method's peers on a case, and measuring them."""

import contextlib
import io
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats

import fes_mpi as fes
from benchmarks.autocorrelation_times import estimate
from benchmarks.informed.cases import NO_FIELDS, Case
from benchmarks.informed.runs import Result, calls_per_draw, sample
from fes_mpi.core.arrays import Floats

_KEPT_DRAWS = 1000  # of a peer
_MOST_TINYDA_CALLS = 24_000  # each costs it a matrix factorisation


def _own(case: Case, start: Floats, folder: Path, *, method: str) -> tuple[Floats, float]:
    # The chains of PCN are independent, and a few long ones resolve a longer IAT.
    walkers, calls = (len(start), 2) if method == "fes" else (20, 1)
    iterations = case.peer_calls // (walkers * calls)
    run = sample(
        case.problem,
        folder,
        field_thin=NO_FIELDS,
        method=method,
        walkers=walkers,
        modes=case.modes,
        start=case.problem.space.to_physical(start[:walkers]),
        warmup=min(1000, iterations // 5),
        iterations=iterations,
        thin=math.ceil(iterations / _KEPT_DRAWS),
        seed=1,
    )
    draws = case.of_run(run)
    return draws, calls_per_draw(run, draws)


def _emcee(case: Case, start: Floats, folder: Path) -> tuple[Floats, float]:
    import emcee

    log_likelihood, start = _truncated(case, start)
    sampler = emcee.EnsembleSampler(
        *start.shape, lambda z: log_likelihood(z) - np.vecdot(z, z) / 2, vectorize=True
    )
    sampler.random_state = np.random.RandomState(1).get_state()
    thin = math.ceil(case.peer_calls / len(start) / _KEPT_DRAWS)
    draws = case.peer_calls // (len(start) * thin)
    sampler.run_mcmc(start, draws, thin_by=thin)
    return case.of_coordinates(sampler.get_chain(discard=draws // 5)), thin


def _tinyda(case: Case, start: Floats, folder: Path) -> tuple[Floats, float]:
    log_likelihood, start = _truncated(case, start[:4])
    iterations = min(case.peer_calls, _MOST_TINYDA_CALLS) // len(start)

    class Passed:
        """The model already returns the log-likelihood."""

        def loglike(self, output: Floats) -> float:
            return float(output[0])

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        import tinyDA

        np.random.seed(1)  # noqa: NPY002 (tinyDA draws from the global generator)
        prior = stats.multivariate_normal(np.zeros(start.shape[1]))
        result = tinyDA.sample(
            tinyDA.Posterior(prior, Passed(), lambda z: log_likelihood(z[np.newaxis])),
            tinyDA.CrankNicolson(scaling=0.05, adaptive=True),
            iterations,
            n_chains=len(start),
            initial_parameters=list(start),
            force_sequential=True,
        )
    chains = [[link.parameters for link in result[f"chain_{i}"]] for i in range(len(start))]
    return case.of_coordinates(np.stack(chains, axis=1)[iterations // 5 :: 10]), 10


#: Each returns the measured quantities, and the solver calls per walker between two draws.
PEERS: dict[str, Callable[[Case, Floats, Path], tuple[Floats, float]]] = {
    "fes": lambda *arguments: _own(*arguments, method="fes"),
    "pcn": lambda *arguments: _own(*arguments, method="pcn"),
    "emcee": _emcee,
    "tinyda": _tinyda,
}


def peer(name: str, case: Case, informed_folder: Path, folder: Path) -> Result:
    """Run a peer from the last walkers of an informed run, which spares it the way there."""
    start = fes.open_run(informed_folder).stored.state("walkers")["z"]
    draws, spacing = PEERS[name](case, start, folder)
    times = [estimate(series, series.mean(), spacing) for series in np.moveaxis(draws, 2, 0)]
    worst = max(times, key=lambda time: time.tau)
    resolved = bool(worst.resolved)
    return {"iat": worst.tau if resolved else worst.lower_bound, "resolved": resolved}


def _truncated(case: Case, start: Floats) -> tuple[Callable[[Floats], Floats], Floats]:
    """Return the log-likelihood of the leading coordinates, (n, k), and the start in them."""
    problem = case.problem
    kept = len(problem.space.scalars) + case.truncation

    def log_likelihood(z: Floats) -> Floats:
        batch = problem.space.to_physical(np.pad(z, [(0, 0), (0, problem.space.size - kept)]))
        if problem.vectorized:
            return problem.likelihood(problem.solver(batch), batch)
        each = ({name: values[i] for name, values in batch.items()} for i in range(len(z)))
        return problem.likelihood(np.array([problem.solver(one) for one in each]), batch)

    return log_likelihood, start[:, :kept]
