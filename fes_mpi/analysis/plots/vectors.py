"""A vector's posterior against its prior, element by element."""

import numpy as np

from fes_mpi.analysis.plots.style import BAND_LEVELS, BLUE, ORANGE, Picture, panels
from fes_mpi.analysis.quantities import element_labels
from fes_mpi.analysis.stored_priors import sampled_elements
from fes_mpi.analysis.streaming import subsample
from fes_mpi.priors.prior import LEVELS
from fes_mpi.storage.reader import StoredRun

_MOST_ROWS = 50
_MOST_VALUES = 2**23


def figure(stored: StoredRun, name: str) -> Picture:
    """Draw each element on the scale on which its prior is standard normal, so that all fit."""
    cells = sampled_elements(stored, name)
    assert cells is not None
    rows = min(max(_MOST_VALUES // len(cells), 100), 20_000)
    sample = subsample(stored.series(f"parameters/{name}"), rows, cells)
    priors = stored.field_arrays(name, only=("quantiles",))["quantiles"][cells]
    bands = np.quantile(sample, [*BAND_LEVELS, 0.5], axis=0).T
    scores = np.array([np.interp(*pair, LEVELS) for pair in zip(bands, priors, strict=True)])
    change = np.abs(scores[:, [0, 3]] - [-1.96, 1.96]).sum(axis=1)
    shown = np.sort(np.argsort(-change, kind="stable")[:_MOST_ROWS])
    lowest, low, high, highest, middle = scores[shown].T

    picture, (axes,) = panels(1, 1, (8, 1 + 0.19 * len(shown)))
    y = np.arange(len(shown))
    axes.axvspan(-1.96, 1.96, color=ORANGE, alpha=0.12, lw=0, label="95% of the prior")
    axes.hlines(y, lowest, highest, color=BLUE, lw=1, label="95% of the posterior")
    axes.hlines(y, low, high, color=BLUE, lw=4, label="50%")
    axes.plot(middle, y, "|", color="black")
    axes.set_yticks(y, element_labels(stored, name, cells[shown].tolist()))
    axes.set(ylim=(len(y) - 0.5, -0.5), xlabel="standard deviations of the prior")
    medians = axes.secondary_yaxis("right")
    medians.set_ticks(y, [f"{value:.4g}" for value in bands[shown, -1]])
    medians.set_ylabel("median")
    if len(shown) < len(cells):
        axes.set_title(f"The {len(shown)} of {len(cells):,} elements that the data change most")
    picture.legend(loc="outside upper center", ncols=3)
    return picture
