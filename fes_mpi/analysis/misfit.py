"""How well a run fits its data: against the stated noise, and in the course of warm-up.

If the data come from the prior and the noise, the residuals at a posterior draw are distributed as
the noise itself. So they are held to it, with no allowance for the fitted parameters.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from fes_mpi.analysis.data_groups import Bias, biases
from fes_mpi.analysis.noise import Noise, noise_of
from fes_mpi.analysis.prior_predictive import out_of_reach, prior_predictions
from fes_mpi.analysis.residual_correlation import Pattern, find_patterns
from fes_mpi.analysis.streaming import subsample
from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc import logbook
from fes_mpi.model.observations import Observations
from fes_mpi.storage.reader import StoredRun

_MOST_VALUES, _LEAST_ROWS, _MOST_ROWS = 2**20, 25, 1000
_WORST = 3


@dataclass(frozen=True)
class Residual:
    """An observation, by its `index` from 0. `size` is observed less predicted, over the noise."""

    index: int
    observed: float
    predicted: float
    size: float
    name: str | None = None


@dataclass(frozen=True)
class Fit:
    """The fit to the data, as medians over the draws at which the solver computed it.

    Attributes
    ----------
    misfit
        The root mean square of the residuals, in units in which the noise is standard normal.
    chance, worst_chance
        That the stated noise gives a misfit as large, and any one residual as large as the worst.
    worst
        The observations with the largest residuals, the worst first.
    beyond_prior
        The indices of those that lie far from all that draws from the prior predicted.
    groups, shares
        The misfit of each group of the data, and its share of the sum of squares.
    biases
        To which side each group lies, and each well's series that is one-sided.
    patterns
        The groups whose residuals are correlated, beyond what the noise allows for.
    prior_misfit
        That of the first walkers, if they were drawn from the prior. Sampled noise levels are at
        their posterior medians, so that both misfits have one scale.
    points
        How many draws with the solver's own answers there are.
    """

    misfit: float
    chance: float
    worst_chance: float
    worst: list[Residual]
    beyond_prior: list[int]
    groups: dict[str, float] = field(default_factory=dict)
    prior_misfit: float | None = None
    points: int = 0
    shares: dict[str, float] = field(default_factory=dict)
    biases: dict[str, Bias] = field(default_factory=dict)
    patterns: list[Pattern] = field(default_factory=list)


@dataclass(frozen=True)
class WarmupCourse:
    """The median walker's fit after some `iterations` of warm-up.

    `misfit` is as in `Fit`, and None unless the noise is Gaussian and of known size.
    """

    iterations: list[int]
    log_likelihood: list[float]
    misfit: list[float] | None


def sample_of_predictions(stored: StoredRun, most: int) -> tuple[Floats, Floats | None]:
    """Return at most `most` predictions (row, datum), and the noise's (row, parameter) if any."""
    noise = noise_of(stored.likelihood)
    predictions = subsample(stored.series("predictions"), most)
    if noise is None or not noise.parameters:
        return predictions, None
    levels = [subsample(stored.series(f"parameters/{name}"), most) for name in noise.parameters]
    return predictions, np.hstack(levels)


def measure_fit(stored: StoredRun) -> Fit | None:
    """Return the fit of a run that has draws; None without a noise model or solved points."""
    noise, solved = noise_of(stored.likelihood), stored.solved()
    if noise is None or solved is None:
        return None
    most = int(np.clip(_MOST_VALUES // len(noise.data), _LEAST_ROWS, _MOST_ROWS))
    predictions, scale = sample_of_predictions(solved, most)
    present = np.flatnonzero(noise.observed)
    described = Observations.restored(stored.likelihood)
    scores = noise.normal_scores(predictions, scale)
    squares = float(np.median(np.square(scores).sum(axis=1)))
    place = np.cumsum(noise.observed) - 1
    groups = {g: place[own[noise.observed[own]]] for g, own in described.members().items()}
    sums = {g: np.median(np.square(scores[:, x]).sum(axis=1)) for g, x in groups.items() if len(x)}
    total = sum(sums.values()) or 1.0
    sizes = np.median(noise.residuals(predictions, scale), axis=0)
    worst = [
        Residual(
            index := int(present[at]),
            float(noise.data[index]),
            float(np.median(predictions[:, index])),
            float(sizes[at]),
            described.names[index] if described.names else None,
        )
        for at in np.argsort(-np.abs(sizes), kind="stable")[:_WORST]
    ]
    return Fit(
        misfit=float(np.sqrt(squares / len(present))),
        chance=float(special.chdtrc(len(present), squares)),
        worst_chance=min(2 * len(present) * float(noise.tail(worst[0].size)), 1.0),
        worst=worst,
        beyond_prior=_beyond_prior(stored, noise, scale),
        groups={g: float(np.sqrt(part / len(groups[g]))) for g, part in sums.items()},
        prior_misfit=_prior_misfit(stored, noise, scale),
        points=solved.progress.draws * solved.columns,
        shares={group: float(part / total) for group, part in sums.items()},
        biases=biases(described, noise, sizes, np.median(scores, axis=0)),
        patterns=find_patterns(described, noise, scores),
    )


def _prior_misfit(stored: StoredRun, noise: Noise, scale: Floats | None) -> float | None:
    if (drawn := prior_predictions(stored)) is None:
        return None
    scores = noise.normal_scores(drawn, None if scale is None else np.median(scale, axis=0))
    return float(np.sqrt(np.median(np.square(scores).mean(axis=1))))


def _beyond_prior(stored: StoredRun, noise: Noise, scale: Floats | None) -> list[int]:
    drawn = prior_predictions(stored)
    if drawn is None:
        return []
    # Half the draws' range is little evidence: it only serves to explain another finding.
    return out_of_reach(drawn, noise, scale, ranges=0.5)


def warmup_log_likelihoods(stored: StoredRun) -> tuple[Floats, Floats] | None:
    """Return some iterations of warm-up (point,) and the log-likelihoods (point, walker) there."""
    points = stored.state("logbook").get(logbook.WARMUP)
    return None if points is None else (points[0, :, 0], points[:, :, 1].T)


def warmup_course(stored: StoredRun) -> WarmupCourse | None:
    """Return the course of warm-up so far, if the run has noted it."""
    if (noted := warmup_log_likelihoods(stored)) is None:
        return None
    middle, noise = np.median(noted[1], axis=1), noise_of(stored.likelihood)
    misfit = noise.misfit_at(middle) if noise else None
    return WarmupCourse(
        noted[0].astype(int).tolist(), middle.tolist(), None if misfit is None else misfit.tolist()
    )
