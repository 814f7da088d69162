"""Outputs of the solver that each draw keeps, though the likelihood does not read them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

from fes_mpi.core import checks
from fes_mpi.core.errors import InputError
from fes_mpi.core.labels import Shape

#: Names; or for each name the output that it is, the outputs that it joins, or its length.
Forecasts: TypeAlias = Sequence[str] | Mapping[str, int | str | Sequence[str]]

#: How the series of a forecast is called in a run.
PREFIX = "forecasts/"
_LONGEST_NAME = 200


class Forecast(NamedTuple):
    """A forecast, as it was asked for.

    Attributes
    ----------
    outputs
        The solver's names for it.
    shape
        None leaves it to the solver's answer, or is one number if that has no names.
    """

    name: str
    outputs: tuple[str, ...]
    shape: Shape | None = None

    @property
    def size(self) -> int:
        """How many numbers it is known to have at least."""
        return math.prod(self.shape or ())


def checked_forecasts(value: Any, parameters: Iterable[str]) -> tuple[Forecast, ...]:
    """Return the argument `forecasts` of a problem."""
    if isinstance(value, Mapping):
        found = [_forecast(name, how) for name, how in checks.table(value, "forecasts").items()]
    else:
        names = checks.words([] if value is None else value, "forecasts")
        names = checks.distinct_words(names or None, "forecasts") or []
        found = [Forecast(str(name), (str(name),)) for name in names]
    taken = {*parameters, "log_likelihood"}
    for name, _, _ in found:
        # It becomes the name of a virtual dataset, in which HDF5 gives these signs a meaning.
        is_plain = name.isprintable() and name.strip(". ") and not set(name) & set("/%")
        if name in taken or not is_plain or len(name) > _LONGEST_NAME:
            fault = "is taken" if name in taken else "is too long, or has a sign such as / or %"
            raise InputError(
                f"The name of the forecast {name!r} {fault}. Give it another, as in "
                f"forecasts={{'other': {name!r}}}."
            )
    return tuple(found)


def shapes_in(series: Mapping[str, Sequence[int]]) -> dict[str, Shape]:
    """Return the shape of each forecast among a run's series."""
    return {k.removeprefix(PREFIX): tuple(v) for k, v in series.items() if k.startswith(PREFIX)}


def slices_of(shapes: Mapping[str, Shape]) -> dict[str, slice]:
    """Return where each forecast lies in a row of all of them."""
    slices, start = {}, 0
    for name, shape in shapes.items():
        slices[name] = slice(start, start := start + math.prod(shape))
    return slices


def _forecast(name: str, how: Any) -> Forecast:
    label = f"forecasts.{name}"
    if isinstance(how, Integral):
        length = checks.whole_number(how, label, least=1)
        return Forecast(name, (name,), (length,) if length > 1 else ())
    outputs = tuple(checks.distinct_words(how, label) or [name])
    return Forecast(name, outputs, None if isinstance(how, str | None) else (len(outputs),))
