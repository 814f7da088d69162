"""The keys of ``[likelihood]`` that describe a noise model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, wraps
from inspect import signature
from typing import Any

import numpy as np

from fes_mpi.config.calls import Reader, call, typed
from fes_mpi.config.data_files import find_table
from fes_mpi.config.keys import KeyedError, blame, choose, show, validate
from fes_mpi.config.row_order import refuse_other_orders, word_columns
from fes_mpi.config.values import Values
from fes_mpi.config.vectors import read_times, with_header
from fes_mpi.core.errors import did_you_mean
from fes_mpi.formats.file_source import FileSource
from fes_mpi.formats.tables.cells import is_number
from fes_mpi.formats.tables.data import read_words
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.noise_models import NOISES, SIZES
from fes_mpi.model.observations import Observations

_KEY = "likelihood"
_LEAVE_OUT = f"{_KEY}.leave_out"
_PER_DATUM = ("data", *SIZES, "weights", "times", "coordinates", "groups", "series", "limits")
#: What a column that names no file takes over from the data.
_SHARED = ("file", "sheet", "skip_lines", "delimiter", "decimal", "find_summaries")


def read_noise(table: dict[str, Any], scalars: list[str], values: Values) -> Likelihood:
    """Return the noise model of a table."""
    kind = choose(f"{_KEY}.type", table.pop("type", "gaussian"), NOISES)
    _refuse_keys_of_others(kind, table)
    keys = _NoiseKeys(table, scalars, values)
    readers: dict[str, Reader] = {
        "data": keys.data,
        "covariance": keys.covariance,
        "times": keys.times,
    }
    readers |= dict.fromkeys(SIZES, keys.scale)
    readers |= dict.fromkeys(["length", "nugget"], keys.kernel_option)
    readers |= dict.fromkeys(["names", "groups", "series", "limits"], keys.words)
    readers |= dict.fromkeys(["coordinates", "weights"], keys.numbers)
    target = _leaving_out(kind, typed(_LEAVE_OUT, table.pop("leave_out", []), list[str]))
    known = ["type", "function", "leave_out"]
    noise = call(target, _KEY, table, values, readers=readers, also_known=known)
    keys.refuse_other_orders(noise.observations)
    if not noise.observations.names:
        # Read only if the solver turns out to name its outputs.
        unused = cache(lambda: keys.unused_columns(len(noise.data)))
        noise.observations = replace(noise.observations, unused_columns=unused)
    return noise


def _refuse_keys_of_others(kind: Callable[..., Likelihood], table: dict[str, Any]) -> None:
    own = list(signature(kind).parameters)
    for key in (key for key in table if key not in own):
        if others := [name for name, each in NOISES.items() if key in signature(each).parameters]:
            raise KeyedError(
                _KEY,
                f"there is no key {key!r} for this type, whose keys are {', '.join(own)}. Leave "
                f"it out, or write type = {' or '.join(map(show, others))}.",
            )


def _leaving_out(kind: Callable[..., Likelihood], names: list[str]) -> Callable[..., Likelihood]:
    """Return the same constructor, with these names left out: by zero weights, if it has any."""

    @wraps(kind, updated=())
    def without(**arguments: Any) -> Likelihood:
        labels = (arguments.get(key) for key in ("names", "groups", "times", "coordinates"))
        described = Observations.checked(arguments["data"], *labels)
        known = described.names or ()
        if unknown := sorted(set(names).difference(known)):
            hint = did_you_mean(unknown[0], known) if known else "Give the data `names`."
            raise KeyedError(_LEAVE_OUT, f"{show(unknown[0])} is no observation. {hint}")
        is_out = np.isin(known, names)
        # This checks the rest, as weights would stand in for a missing sd.
        blanked = {"data": np.where(is_out, np.nan, described.values), "names": known}
        noise = kind(**arguments | blanked)
        if "weights" not in signature(kind).parameters:
            return noise
        weights = described.in_order(arguments.get("weights", np.ones(len(known))), "weights")
        return kind(**arguments | {"weights": np.where(is_out, 0, np.ravel(weights))})

    return without if names else kind


class _NoiseKeys:
    def __init__(self, table: dict[str, Any], scalars: list[str], values: Values) -> None:
        self._table, self._scalars, self._values = table, scalars, values
        self._sources: dict[str, FileSource] = {}
        self._header: list[str] = []

    def numbers(self, key: str, value: Any) -> Any:
        value = self._with_file(key, value)
        numbers = self._values.array(key, value, allow_missing=True)
        if isinstance(value, dict) and "file" in value:
            self._sources[key] = validate(key, value, FileSource)
        return numbers

    def covariance(self, key: str, value: Any) -> Any:
        matrix = with_header(key, value, self.numbers(key, value), self._values)
        self._header = getattr(matrix, "columns", [])
        return matrix

    def data(self, key: str, value: Any) -> Any:
        observations = self.numbers(key, value)
        if sum(length > 1 for length in getattr(observations, "shape", ())) > 1:
            raise KeyedError(
                key,
                f"this is a table of shape {observations.shape}. Choose one column, as in "
                '{ file = "data.csv", column = "flow" }, or read row after row with shape = [-1].',
            )
        return observations

    def scale(self, key: str, value: Any) -> Any:
        is_array = isinstance(value, dict) and value.keys() & {"file", "column", "linspace"}
        if isinstance(value, dict) and not is_array and self._table.keys() & {"groups", "names"}:
            levels = typed(key, value, dict[str, float | str])
            return {group: self.scale(f"{key}.{group}", level) for group, level in levels.items()}
        if not isinstance(value, str) or is_number(value):
            return self.numbers(key, value)
        if value not in self._scalars:
            hint = did_you_mean(value, self._scalars) if self._scalars else ""
            as_file = f"for a file, write {{ file = {show(value)} }}"
            raise KeyedError(key, f"{show(value)} is no scalar parameter; {as_file}. {hint}")
        return value

    def kernel_option(self, key: str, value: Any) -> Any:
        """A number or a scalar's name; or those by axis, or by group."""
        if isinstance(value, dict):
            return {group: self.kernel_option(f"{key}.{group}", x) for group, x in value.items()}
        if isinstance(value, list):
            return [self.kernel_option(key, each) for each in value]
        if not isinstance(value, str) or is_number(value):
            return typed(key, value, float)
        if value not in self._scalars:
            hint = did_you_mean(value, self._scalars) if self._scalars else ""
            raise KeyedError(key, f"{show(value)} is no number and no scalar parameter. {hint}")
        return value

    def times(self, key: str, value: Any) -> Any:
        return read_times(key, value, self.numbers, self.words)

    def words(self, key: str, value: Any) -> Any:
        if isinstance(value, list):
            return typed(key, value, list[str | int])
        if not isinstance(value, dict) or "column" not in value:
            column = show(value) if isinstance(value, str) else '"name"'
            raise KeyedError(
                key, f"{show(value)} is not valid. Give a list, or {{ column = {column} }}."
            )
        source = self._sources[key] = validate(key, self._with_file(key, value), FileSource)
        with blame(key):
            # The data's marks of missing values help to tell the first row from the header.
            data = self._table.get("data")
            same_file = isinstance(data, dict) and data.get("file") == source.file
            marks = validate(f"{_KEY}.data", data, FileSource).missing if same_file else []  # type: ignore[arg-type]
            table = find_table(source.model_copy(update={"missing": marks}), self._values.folder)
            if table is None:
                raise KeyedError(key, f"{source.file} holds no words. Use a CSV file or a list.")
            return read_words(table)

    def unused_columns(self, rows: int) -> dict[str, list[str]]:
        """The columns of words beside the data."""
        columns = word_columns(self._sources.get(f"{_KEY}.data"), self._values)
        return {title: words for title, words in columns.items() if len(words) == rows}

    def refuse_other_orders(self, described: Observations) -> None:
        """Refuse files that have the same labels, but their rows in different orders."""
        keys = [f"{_KEY}.{name}" for name in _PER_DATUM]
        sources = {key: self._sources[key] for key in keys if key in self._sources}
        known: dict[str, Sequence[str]] = {"`names`": described.names} if described.names else {}
        if own := self._sources.get(f"{_KEY}.names"):
            sources = {
                k: x for k, x in sources.items() if (x.file, x.sheet) != (own.file, own.sheet)
            }
        if self._header and not described.names and described.times is None:
            known["the header of the covariance"] = self._header
        refuse_other_orders(sources, known, self._values)

    def _with_file(self, key: str, value: Any) -> Any:
        if (
            not isinstance(value, dict)
            or "file" in value
            or not value.keys() & {"column", "columns"}
        ):
            return value
        data = self._table.get("data")
        if not isinstance(data, dict) or "file" not in data:
            raise KeyedError(key, "the key 'file' is missing. Add it.")
        return {name: data[name] for name in _SHARED if name in data} | value
