"""How often the verdict finds correlated residuals, where they are and where they are not.

The models are linear, with 2 to 40 smooth unknowns, so their posteriors are drawn exactly.
"""

import click
import numpy as np
from scipy.spatial.distance import cdist

import fes_mpi as fes
from benchmarks.tabulating import table
from fes_mpi.analysis.noise import Noise
from fes_mpi.analysis.residual_correlation import Pattern, find_patterns
from fes_mpi.core.arrays import Floats

#: The number of places, and of times at each.
LAYOUTS = {"logger": (1, 300), "wells": (12, 25), "survey": (300, 1)}
_DRAWS = 50


def patterns(layout: str, correlation: float, seed: int, modelled: bool = False) -> list[Pattern]:
    """Return those of a random problem, whose nearest neighbours' noise has about this correlation.

    Unless that is `modelled`, the noise is stated as independent, with its true sd.
    """
    rng, (wells, readings) = np.random.default_rng(seed), LAYOUTS[layout]
    places = np.repeat(rng.random((wells, 2)), readings, axis=0)
    times, count = np.tile(np.arange(readings) / readings, wells), wells * readings
    waves = 3 * rng.standard_normal((3, unknowns := rng.integers(2, 41)))
    design = 3 * np.cos(np.column_stack([places, times]) @ waves + rng.uniform(0, 7, unknowns))
    apart, covariance = cdist(places, places), np.eye(count)
    if correlation:
        lags = np.where(apart, np.inf, np.abs(np.subtract.outer(times, times)))
        lags, spacing = (lags, 1 / readings) if readings > 1 else (apart, 0.5 / wells**0.5)
        covariance = np.exp(-lags / (length := -spacing / np.log(correlation)))
    data = design @ rng.standard_normal(unknowns) + _drawn(covariance, 1, rng)[0]
    described = {"times": times, "coordinates": places}
    noise = fes.GaussianNoise(data, 1, **described)
    if modelled:
        noise = fes.CorrelatedNoise(data, 1, length=length, **described)
    weighted = np.linalg.solve(covariance, design) if modelled else design
    spread = np.linalg.inv(np.eye(unknowns) + design.T @ weighted)
    draws = spread @ weighted.T @ data + _drawn(spread, _DRAWS, rng)
    stored = Noise(noise.definition())
    return find_patterns(noise.observations, stored, stored.normal_scores(draws @ design.T))


def _drawn(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    return rng.standard_normal((count, len(covariance))) @ np.linalg.cholesky(covariance).T


@click.command("correlated-residuals", help=__doc__, short_help="The verdict on correlated noise.")
@click.option("--first", default=620, show_default=True, help="The first problem's seed.")
@click.option("--problems", default=1000, show_default=True, help="A fifth as many for the power.")
def main(first: int, problems: int) -> None:
    def found(layout: str, correlation: float, modelled: bool, count: int) -> str:
        seeds = range(first, first + count)
        hits = sum(bool(patterns(layout, correlation, x, modelled=modelled)) for x in seeds)
        return f"{hits} of {count}"

    columns = {"independent": (0, False, problems), "0.8, modelled": (0.8, True, problems)}
    columns |= {str(each): (each, False, problems // 5) for each in (0.3, 0.5, 0.8)}
    rows = [[layout, *(found(layout, *each) for each in columns.values())] for layout in LAYOUTS]
    print(table(["layout", *columns], rows))
