"""Telling apart the series in time that one group of data holds."""

import itertools
import math

import numpy as np

from fes_mpi.core.arrays import Integers
from fes_mpi.core.descriptors import members
from fes_mpi.model.observations import Observations


def wells_of(described: Observations, own: Integers) -> list[tuple[str, Integers]]:
    """Split some data of a group by their places, and then by names that end in the time.

    Each part is in the order of its times. There is none unless the data have several times.
    """
    if (times := described.times) is None or not times[own].max() > times[own].min():
        return []
    own, places = own[np.argsort(times[own], kind="stable")], [""] * len(own)
    if described.coordinates is not None:
        rows = described.coordinates[own].tolist()
        places = [", ".join(f"{x:.9g}" for x in row if not math.isnan(x)) for row in rows]
    found = []
    for place, at in sorted(members(places).items(), key=lambda item: own[item[1]].min()):
        here, title = own[at], place and f"at {place}"
        stems = members(_stem(described.names[i]) for i in here) if described.names else {}
        # Wells are read side by side, whereas "h_2024_01" to "h_2025_12" is one series.
        spans = [times[here[some[[0, -1]]]] for some in stems.values()]
        overlap = any(first[1] >= second[0] for first, second in itertools.pairwise(spans))
        if len(stems) == 1 or (overlap and len(here) >= 2 * len(stems)):
            found += [(stem or title, here[some]) for stem, some in stems.items()]
        else:
            found.append((title, here))
    return found


def _stem(name: str) -> str:
    """A name without its last word: "w12" of "w12_t1"."""
    return next((name.rpartition(mark)[0] for mark in "_@: -" if mark in name), "")
