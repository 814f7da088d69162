"""The data that belong together, as a group or as one well's series, and their common bias."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fes_mpi.analysis.noise import Noise
from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.model.observations import Observations
from fes_mpi.model.wells import wells_of

#: What stands for the group of data that have none.
ALL_DATA = "all data"
# That the noise alone makes any group or series one-sided.
_CHANCE = 0.05
# Over the noise. Data that have none may all lie to one side, by amounts that do not matter.
_LEAST_BIAS = 0.1


@dataclass(frozen=True)
class Bias:
    """Of `count` fitted data that are no limits, so many lie `above` their median prediction.

    Attributes
    ----------
    mean
        That of observed less predicted, over the noise.
    one_sided
        Their signs, or that mean, are beyond chance.
    """

    group: str
    count: int
    above: int
    mean: float
    one_sided: bool

    def __str__(self) -> str:
        side, most = ("above", self.above) if self.mean > 0 else ("below", self.count - self.above)
        return f"{most:,} of {self.count:,} lie {side} the prediction"


def groups_of(described: Observations) -> dict[str, Integers]:
    """Return the indices of each group's data."""
    return described.members() or {ALL_DATA: np.arange(len(described.values))}


def series_of(described: Observations) -> list[tuple[str, Integers]]:
    """Return a title and the data, in time, of each well that has several times."""
    found = []
    for group, own in groups_of(described).items():
        label, wells = group * bool(described.groups), wells_of(described, own)
        for well, dated in wells:
            words = [well] if well.startswith(label) else [label, well]
            if described.times is not None and np.ptp(described.times[dated]):
                found.append((", ".join(words) if len(wells) > 1 else label, dated))
    return found


def biases(
    described: Observations, noise: Noise, residuals: Floats, scores: Floats
) -> dict[str, Bias]:
    """Return that of each group, and of each of its series that is one-sided.

    Parameters
    ----------
    residuals, scores : (observed,)
        The medians of those of `Noise`. The scores say what is chance, as they are independent.
    """
    place, counts = np.cumsum(noise.observed) - 1, noise.observed.copy()
    counts[noise.observed] = noise.sides == 0
    groups = groups_of(described)
    parts = groups | {title: own for title, own in series_of(described) if title} | groups
    parts = {title: own[counts[own]] for title, own in parts.items() if counts[own].any()}
    found = {}
    for title, whole in parts.items():
        own, group = place[whole], described.groups[whole[0]] if described.groups else ALL_DATA
        count, mean = len(own), float(residuals[own].mean())
        chance = _chance(scores[own]) * len(parts)
        one_sided = count > 1 and chance < _CHANCE and abs(mean) > _LEAST_BIAS
        if one_sided or title in groups:
            found[title] = Bias(group, count, int((residuals[own] > 0).sum()), mean, one_sided)
    return found


def _chance(scores: Floats) -> float:
    """By the sign test or the test of the mean, both two-sided, allowing for the choice."""
    rarer = min((scores > 0).sum(), (scores < 0).sum())
    of_signs = special.bdtr(rarer, np.count_nonzero(scores), 0.5)
    return 4 * float(min(of_signs, special.ndtr(-abs(scores.sum()) / math.sqrt(len(scores)))))
