"""How often the verdict doubts a model that is right: the data come from its prior and noise."""

import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import stats

import fes_mpi as fes
from fes_mpi.core.arrays import Floats, Parameters

SCALAR_PRIORS = (
    stats.norm(1, 0.5),
    stats.uniform(0, 2),
    stats.uniform(0.5, 1),
    stats.lognorm(0.7),
    stats.loguniform(0.1, 3),
    stats.halfnorm(),
    stats.beta(2, 3),
    stats.gamma(2, scale=0.5),
)
METHODS = ("fes", "fes", "fes", "fes-joint", "hybrid", "informed")
Model = tuple[dict[str, Any], Callable[[Parameters], Floats]]


def _scalars(rng: np.random.Generator, count: int) -> dict[str, Any]:
    return {f"a{i}": SCALAR_PRIORS[rng.integers(len(SCALAR_PRIORS))] for i in range(count)}


def regression(rng: np.random.Generator, size: int) -> Model:
    priors = _scalars(rng, rng.integers(1, 7))
    names, matrix = list(priors), rng.standard_normal((size, len(priors)))
    return priors, lambda p: np.matvec(matrix, np.column_stack([p[name] for name in names]))


def decay(rng: np.random.Generator, size: int) -> Model:
    times = rng.uniform(0, 3, size)

    def forward(p: Parameters) -> Floats:
        return p["a0"][:, None] * np.exp(-np.outer(np.abs(p["a1"]), times)) + p["a2"][:, None]

    return _scalars(rng, 3), forward


def point_values(rng: np.random.Generator, size: int) -> Model:
    kernel = ("matern", "exponential", "squared_exponential")[rng.integers(3)]
    field = fes.GaussianField.on_grid((7, 6), kernel, length=rng.uniform(0.3, 1))
    cells = rng.integers(42, size=size)
    return {"u": field}, lambda p: p["u"].reshape(-1, 42)[:, cells]


def resistance(rng: np.random.Generator, size: int) -> Model:
    field = fes.GaussianField.on_grid(32, "matern", length=0.3, sd=0.7, transform="exp")
    cells = rng.integers(32, size=size)
    priors = {"k": field, **_scalars(rng, 1)}
    return priors, lambda p: p["a0"][:, None] * np.cumsum(1 / p["k"], axis=1)[:, cells]


def vector(rng: np.random.Generator, size: int) -> Model:
    length = rng.integers(3, 30)
    field = fes.GaussianField.from_covariance(np.diag(0.8 ** rng.permutation(length)), mean=1.0)
    matrix = rng.standard_normal((size, length))
    return {"v": field}, lambda p: np.matvec(matrix, p["v"])


MODELS = (regression, decay, point_values, resistance, vector)


def _observe(rng: np.random.Generator, truth: Floats, sd: float) -> tuple[Any, dict[str, Any]]:
    """Return noisy data in a noise model of a random kind, and the priors that it adds."""
    size, kind = len(truth), rng.integers(5)
    normals = rng.standard_normal(size)
    if kind == 0:
        return fes.StudentTNoise(truth + sd * rng.standard_t(3, size), scale=sd, dof=3), {}
    if kind == 1:
        covariance = sd**2 * 0.6 ** np.abs(np.subtract.outer(range(size), range(size)))
        data = truth + np.linalg.cholesky(covariance) @ normals
        return fes.GaussianNoise(data, covariance=covariance), {}
    if kind == 2:
        prior = stats.loguniform(sd / 2, 2 * sd)
        data = truth + prior.rvs(random_state=rng) * normals
        return fes.GaussianNoise(data, sd="noise"), {"noise": prior}
    sds = sd * rng.uniform(0.5, 2, size) if kind == 3 else sd
    return fes.GaussianNoise(truth + sds * normals, sd=sds), {}


def well_posed(seed: int) -> fes.Problem:
    """Return a random problem with 1 to 100 observations, whose truth is a draw from its prior."""
    rng = np.random.default_rng(seed)
    priors, forward = MODELS[seed % len(MODELS)](rng, round(100 ** rng.random()))
    space = fes.Problem(priors, log_likelihood=forward).space
    truth, *others = forward(space.to_physical(rng.standard_normal((51, space.size))))
    sd = np.std(others, axis=0).mean() * 10 ** rng.uniform(-1.3, 0)
    noise, more = _observe(rng, truth, sd)
    return fes.Problem(priors | more, forward, noise, vectorized=True)


def alarms(seed: int, folder: Path) -> tuple[str, list[str], list[str]]:
    """Return a run's status and its model warnings, and what `check` said of the prior."""
    problem, method = well_posed(seed), METHODS[seed % len(METHODS)]
    lengths = {"warmup": 200, "iterations": 1000, "thin": 5}
    if method == "informed":
        lengths = {"warmup": 80, "iterations": 200}
    options = {"method": method, "walkers": 32, "seed": seed, "progress": False, **lengths}
    verdict = fes.sample(problem, folder, **options).summary().verdict
    before = [text for text in fes.check(problem, **options).warnings if "such data" in text]
    return verdict.status, verdict.model_warnings, before


@click.command("false-alarms", help=__doc__)
@click.option("--first", default=10_000, show_default=True, help="The first problem's seed.")
@click.option("--problems", default=300, show_default=True)
def main(first: int, problems: int) -> None:
    runs: Counter[str] = Counter()
    doubted: Counter[str] = Counter()
    by_check = 0
    for seed in range(first, first + problems):
        with tempfile.TemporaryDirectory() as folder:
            status, doubts, before = alarms(seed, Path(folder) / "run")
        status = "ok" if status == "model in doubt" else status
        runs[status] += 1
        doubted[status] += bool(doubts)
        by_check += bool(before)
        for text in doubts + before:
            print(f"{seed} ({status}): {text.split('. ')[0]}", flush=True)
    for status, count in runs.most_common():
        print(f"Sampling {status}: {count} runs, {doubted[status]} with a model warning")
    interval = stats.binomtest(doubted.total(), problems).proportion_ci()
    print(
        f"False alarms: {doubted.total()} of {problems} "
        f"(95% interval {interval.low:.1%} to {interval.high:.1%}); of check: {by_check}"
    )
