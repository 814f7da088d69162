"""The fit to the data in the course of warm-up."""

from collections.abc import Iterator

import numpy as np

from fes_mpi.analysis.misfit import warmup_log_likelihoods
from fes_mpi.analysis.noise import noise_of
from fes_mpi.analysis.plots.style import (
    BAND_LEVELS,
    BLUE,
    ORANGE,
    Picture,
    draw_bands,
    log_y_axis,
    panels,
)
from fes_mpi.storage.reader import StoredRun


def figures(stored: StoredRun) -> Iterator[tuple[str, Picture]]:
    """Yield the picture, if the run has noted an iteration of its warm-up."""
    noted = warmup_log_likelihoods(stored)
    if noted is None or len(noted[0]) < 2:
        return
    (iterations, values), noise = noted, noise_of(stored.likelihood)
    misfit = noise.misfit_at(values) if noise else None
    figure, (axes,) = panels(1, 1, (8, 3.4))
    if misfit is not None:
        shown, label = misfit, "residuals over the noise (root mean square)"
        axes.axhline(1, color=ORANGE, lw=1, ls="--", label="as the stated noise")
    else:
        # It rises by orders of magnitude, to a level of either sign.
        shown, label = (
            1 + (values.max() - values),
            f"{values.max() + 1:.5g} less the log-likelihood",
        )
    draw_bands(axes, iterations, np.quantile(shown, BAND_LEVELS, axis=1), "of the walkers")
    axes.plot(iterations, np.median(shown, axis=1), color=BLUE, lw=1.5, label="median")
    axes.set(xlabel="iteration of warm-up", ylabel=label, xmargin=0)
    log_y_axis(axes)
    figure.legend(loc="outside upper center", ncols=4)
    yield "warmup", figure
