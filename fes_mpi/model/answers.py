"""What a user's function returned, as real numbers of the right shape.

What has one meaning is converted, what has a likely one is converted with a remark, and the rest
is refused.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import InputError

# An inverse FFT leaves an imaginary part of up to this many roundings of the largest entry.
_IMAGINARY_ROUNDINGS = 1000
_PLAIN_NUMBERS = frozenset({float, int, np.float64})


class AnswerReader:
    """Reads the results of one function.

    Parameters
    ----------
    who
        The function, as a message begins.
    is_log_likelihood
        It returns one log-likelihood a call, not predictions.
    vectorized
        Its results have a leading batch axis.
    remark
        Is told of each guess, in words that do not depend on the batch.
    """

    def __init__(
        self, who: str, *, is_log_likelihood: bool, vectorized: bool, remark: Callable[[str], None]
    ) -> None:
        self._who, self._is_log_likelihood = who, is_log_likelihood
        self._vectorized, self._remark = vectorized, remark

    def rows(self, result: Any, rows: int, size: int | None) -> Floats:
        """Copy a result to shape (rows, size), with NaN where it is masked. None is any size."""
        array = self.numbers(result)
        size = size or max(1, array.size // rows)
        if array.size != rows * size or (rows > 1 and len(array) != rows):
            raise self._wrong_shape(array.shape, rows, size)
        if remark := table_remark(self._who, array.shape[rows > 1 :]):
            self._remark(remark)
        return array.reshape(rows, size)

    def numbers(self, result: Any) -> Floats:
        """Copy a result in its own shape."""
        kind = type(result)
        if (kind is np.ndarray and result.dtype.kind == "f") or (
            kind is list and _PLAIN_NUMBERS.issuperset(map(type, result))
        ):
            return np.array(result, dtype=np.float64, order="C")
        if result is None:
            raise InputError(
                f"{self._who} returned None. Return numbers, or raise fes_mpi.SolverError where "
                "there is no answer."
            )
        try:
            return np.array(self._real(result), dtype=np.float64, order="C")
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{self._who} returned a {kind.__name__} that is no array of numbers: "
                f"{result!r:.60}. Return one {self._wanted}."
                + " To match a dict by name, give the data names."
                * (kind is dict)
            ) from None

    def _real(self, value: Any) -> Any:
        # Item by item, since NumPy drops the masks and units of the arrays in a list.
        if isinstance(value, list | tuple):
            return [item if type(item) in _PLAIN_NUMBERS else self._real(item) for item in value]
        if isinstance(value, np.ma.MaskedArray):
            shown = ~np.ma.getmaskarray(value)
            filled = np.full(value.shape, np.nan)
            filled[shown] = self._real(np.asarray(value.data)[shown])
            return filled
        if value is None:
            self._remark(f"{self._who} returns None among its numbers, which counts as NaN.")
            return np.nan
        if hasattr(type(value), "units") or hasattr(type(value), "unit"):
            self._remark(
                f"{self._who} returns numbers with a unit, which is dropped. Return plain "
                "numbers in the unit of the data."
            )
        return self._by_type(np.asarray(value))

    def _by_type(self, array: NDArray[Any]) -> Any:
        match array.dtype.kind:
            case "f" | "i" | "u":
                return array
            case "O":
                return self._real(array.tolist()) if array.ndim else self._lone(array.item())
            case "c":
                return self._real_part(array)
            case "b" if self._is_log_likelihood:
                raise InputError(
                    f"{self._who} returned True or False as a log-likelihood. Return a number: "
                    "0.0 to allow a point, and -numpy.inf to rule it out."
                )
            case "b":
                self._remark(
                    f"{self._who} returns True or False, which count as 1 and 0. If that is "
                    "meant, return them as floats."
                )
                return array
            case "U" | "S" | "T":
                numbers = array.astype(np.float64)
                self._remark(
                    f"{self._who} returns text, which is read as numbers. Convert it with float()."
                )
                return numbers
        raise InputError(
            f"{self._who} returned an array of {array.dtype}, not of real numbers. "
            f"Return one {self._wanted}."
        )

    def _lone(self, item: Any) -> Any:
        return self._real(item) if item is None else float(item)

    def _real_part(self, array: NDArray[Any]) -> Any:
        size = np.abs(array[np.isfinite(array)]).max(initial=0)
        beyond = np.abs(array.imag) > _IMAGINARY_ROUNDINGS * np.finfo(array.dtype).eps * size
        if beyond.any():
            raise InputError(
                f"{self._who} returned the complex number {array[beyond][0]:.6g}. Return its real "
                "part, its modulus or both parts, as the data have it, or raise "
                "fes_mpi.SolverError where there is no real answer."
            )
        return np.where(np.isnan(array.imag), np.nan, array.real)

    @property
    def _wanted(self) -> str:
        if self._is_log_likelihood:
            return "log-likelihood for each set of parameters, summed over the data"
        return "prediction per datum, in one flat array"

    def _wrong_shape(self, shape: tuple[int, ...], rows: int, size: int) -> InputError:
        needed = (rows, size) if self._vectorized else (size,)
        needed = needed[:1] if self._is_log_likelihood else needed
        axis = " The first axis is the batch." * self._vectorized
        return InputError(
            f"{self._who} returned shape {shape}, where {needed} is needed. "
            f"Return one {self._wanted}.{axis}"
        )


def table_remark(who: str, shape: tuple[int, ...]) -> str:
    """Return what to say of a table that is matched by position; "" for a row or a column."""
    if len(table := tuple(length for length in shape if length > 1)) < 2:
        return ""
    return (
        f"{who} returns a table of shape {table}, which is read row after row. "
        "The posterior is wrong unless the data are in that order. Return "
        "table.ravel() if they are, or table.T.ravel() if they go column by column."
    )
