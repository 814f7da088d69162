"""The notes of a run that tell of a fault which no diagnostic of its draws can rule out.

A run stores its notes as text, so these are known by their first words, which must never change.
"""

from collections.abc import Iterable

NOT_DETERMINISTIC = "The solver is not deterministic"
ERRATIC = "The solver both failed and answered at the same parameters"
TWO_POSTERIORS = "The draws belong to two posteriors"

NO_SEARCH = "Warm-up had no time to look for further peaks"
VALLEYS = "The likelihood has valleys"
APART = "The walkers lie in parts of the posterior"


def on_the_solver(notes: Iterable[str]) -> list[str]:
    """Return the notes by which the draws are not those of one likelihood."""
    return [note for note in notes if note.startswith((NOT_DETERMINISTIC, ERRATIC, TWO_POSTERIORS))]


def on_peaks(notes: Iterable[str]) -> list[str]:
    """Return the notes by which a peak may be missing, or have the wrong share."""
    return [note for note in notes if note.startswith((NO_SEARCH, VALLEYS, APART))]
