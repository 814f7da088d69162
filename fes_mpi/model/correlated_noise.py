"""Gaussian noise that a kernel correlates over the data's times or coordinates."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fes_mpi.core.arrays import Definition, Flags, Floats, Integers, Parameters
from fes_mpi.core.checks import choice, finite_array
from fes_mpi.core.descriptors import Items, members
from fes_mpi.core.errors import InputError
from fes_mpi.core.labels import listed
from fes_mpi.model.correlation import INDEPENDENT, Correlation
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.noise_laws import Normal
from fes_mpi.model.noise_scales import NoiseScales, by_group, restored_scales
from fes_mpi.model.observations import Observations
from fes_mpi.model.wells import wells_of
from fes_mpi.priors.kernel_options import KernelOptions
from fes_mpi.priors.kernels import NAMES

_DAY = np.timedelta64(1, "D")
_DEFAULTS = {"kernel": "exponential", "nu": None, "nugget": 0.0, "over": None}


class CorrelatedNoise(Likelihood):
    """Additive Gaussian noise that is correlated within each series. Groups are independent.

    Each of `length`, `kernel`, `nu`, `nugget` and `over` may be a dict by group. That of `length`
    has all groups; in the others a group may be left to the default.

    Parameters
    ----------
    data
        The observations, shape (m,). A NaN or masked one is left out.
    sd
        That of each datum's whole noise, as for `GaussianNoise`.
    length
        The kernel's, in the units of the times or coordinates, and in days for dates: a number or
        the name of a scalar parameter, or one of either for each axis. 0 is independent noise.
    kernel, nu
        A named kernel of `GaussianField.from_kernel`. The exponential one along one axis takes
        linear time. The others factor each series' matrix whenever a sampled option changes.
    nugget
        The share of the variance that is independent from datum to datum, or a scalar's name.
    over
        ``"times"`` or ``"coordinates"``. By default the times, if the group has several.
    series
        A word for each datum; only those that share it are correlated. By default, each well of a
        group is a series over times, and the whole group is one over coordinates. Wells are told
        apart by their coordinates, or by names that differ before their last word.
    names, groups, times, coordinates, weights
        As for `GaussianNoise`.
    """

    law, is_correlated = Normal(), True
    _noise: "_CorrelatedScales"

    def __init__(
        self,
        data: ArrayLike,
        sd: ArrayLike | str | Mapping[str, float | str] | None = None,
        *,
        length: Any,
        kernel: str | Mapping[str, str] = "exponential",
        nu: float | Mapping[str, float] | None = None,
        nugget: float | str | Mapping[str, float | str] = 0.0,
        over: str | Mapping[str, str] | None = None,
        series: Sequence[str] | None = None,
        names: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        described = names, groups, times, coordinates, sd, weights, series
        super().__init__(Observations.checked(data, *described), weights, None)
        options = {"length": length, "kernel": kernel, "nu": nu, "nugget": nugget, "over": over}
        correlation = _correlation(self.observations, self.observed, options, series)
        self._set(self._independent(sd, "sd"), correlation)

    @classmethod
    def restored(cls, stored: Definition, data: Floats) -> Self:
        """Invert `definition`, for the present `data`."""
        noise = cls.__new__(cls)
        Likelihood.__init__(noise, Observations(data), None, None)
        noise._set(restored_scales(stored, "sd"), Correlation.restored(stored))
        return noise

    def definition(self) -> Definition:
        """Return the inputs that define this likelihood."""
        return {"noise": "correlated", "data": self.data, **self._shared_definition()}

    def __call__(self, predictions: Floats, parameters: Parameters) -> Floats:
        """See `Likelihood`. This one factors a sampled kernel only once."""
        with np.errstate(all="ignore"):
            deviations = self._present(self.deviations(predictions))
            white, log_determinant = self._noise.whitened(deviations, parameters)
            return np.fmax(self._log_peak - self.law.misfit(white) - log_determinant, -np.inf)

    def slopes(self, deviations: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
        pull, log_determinant = self._noise.times_precision(deviations, parameters)
        return self._log_peak - np.vecdot(deviations, pull) / 2 - log_determinant, -pull

    def _set(self, sizes: NoiseScales, correlation: Correlation) -> None:
        if both := [name for name in sizes.names if name in correlation.names]:
            raise InputError(
                f"{listed(both)} is both an sd and a length or nugget. Give each its own parameter."
            )
        self.correlation, self.is_plain = correlation, not correlation.names
        self._noise = _CorrelatedScales(sizes, correlation)


class _CorrelatedScales:
    """The `NoiseScales` of both. A level scales whole series, so it commutes with whitening."""

    def __init__(self, sizes: NoiseScales, correlation: Correlation) -> None:
        self._sizes, self._apply = sizes, correlation.apply
        self.names, self.level_of = (*sizes.names, *correlation.names), sizes.level_of
        self.definition = sizes.definition | correlation.definition()

    def whitened(self, residuals: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return what `standardize` and `log_determinant` do."""
        scaled = self._sizes.standardize(residuals, parameters)
        white, own = self._apply(lambda root, x: root.whiten(x), scaled, parameters)
        return white, own + self._sizes.log_determinant(parameters)

    def times_precision(self, residuals: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return residuals times the covariance's inverse, and the `log_determinant`."""
        sizes, scaled = self._sizes, self._sizes.standardize(residuals, parameters)
        pull, own = self._apply(lambda root, x: root.pull_back(root.whiten(x)), scaled, parameters)
        return sizes.standardize(pull, parameters), own + sizes.log_determinant(parameters)

    def standardize(self, residuals: Floats, parameters: Parameters) -> Floats:
        return self.whitened(residuals, parameters)[0]

    def scales(self, parameters: Parameters) -> Floats:
        return self._sizes.scales(parameters)

    def log_determinant(self, parameters: Parameters) -> Floats:
        return self.whitened(np.zeros(len(self.level_of)), parameters)[1]

    def colour(self, noise: Floats, parameters: Parameters) -> Floats:
        correlated, _ = self._apply(lambda root, x: root.colour(x), noise, parameters)
        return self._sizes.colour(correlated, parameters)

    def given_others(self, residuals: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        ones = np.ones(len(self.level_of))
        precisions, _ = self._apply(lambda root, _: root.precisions(), ones, parameters)
        variances = np.square(self.scales(parameters)) / precisions
        return self.times_precision(residuals, parameters)[0] * variances, np.sqrt(variances)


def _correlation(
    described: Observations, observed: Flags, options: dict[str, Any], words: Any
) -> Correlation:
    """Check the arguments, and return what they describe."""
    count, groups = len(observed), described.members() or {"": np.arange(len(observed))}
    if words is not None:
        words = np.array(Items(count).words(described.in_order(words, "series"), "series"))
    for label, value in options.items():
        if isinstance(value, Mapping):
            rest = dict.fromkeys(groups, _DEFAULTS[label]) if label in _DEFAULTS else {}
            options[label] = by_group(rest | dict(value), label, described, observed)
        else:
            options[label] = dict.fromkeys(groups, value)
    kernels: list[KernelOptions] = []
    kernel_of, series = np.full(count, INDEPENDENT), np.arange(count)
    points, is_linked = np.full((count, 3), np.nan), False
    for group, own in groups.items():
        if observed[own].sum() < 2 or _is_zero(options["length"][group]):
            continue
        try:
            given = {label: values[group] for label, values in options.items()}
            places, parts = _laid_out(described, own, observed, given.pop("over"), words)
            kernel = _checked_kernel(places.shape[1], **given)
            is_placed = described.coordinates is not None and ~np.isnan(described.coordinates[own])
            if not (kernel.nugget and (words is not None or np.any(is_placed))):
                _refuse_repeats(described, places, parts)
        except InputError as error:
            raise InputError(f"In the group {group!r}: " * bool(group) + str(error)) from None
        kernels += [kernel] * (kernel not in kernels)
        kernel_of[own], points[own, : places.shape[1]] = kernels.index(kernel), places[own]
        for part in parts:
            series[part], is_linked = part.min(), is_linked or len(part) > 1
    if not is_linked:
        raise InputError("No two data are correlated. Give a length above 0, or use GaussianNoise.")
    axes = max(len(kernel.length) for kernel in kernels)
    return Correlation(kernels, kernel_of[observed], series[observed], points[observed, :axes])


def _is_zero(length: Any) -> bool:
    return isinstance(length, int | float | np.number) and length == 0


def _laid_out(
    described: Observations, own: Integers, observed: Flags, over: str | None, words: Any
) -> tuple[Floats, list[Integers]]:
    """Return the points of all data, (m, axes), and the present data of each series of a group."""
    times, coordinates, present = described.times, described.coordinates, own[observed[own]]
    wells = [well for _, well in wells_of(described, own)]
    over = choice(over or ("times" if wells else "coordinates"), "over", ("times", "coordinates"))
    places = np.empty((len(observed), 0))
    if over == "times" and wells and times is not None:
        # Dates count from the first, which keeps their fractions of a second.
        places = (times if times.dtype.kind != "M" else (times - times[own].min()) / _DAY)[:, None]
    elif over == "coordinates" and coordinates is not None:
        places, wells = coordinates[:, ~np.isnan(coordinates[present]).all(axis=0)], [own]
    if not places.shape[1]:
        raise InputError(
            "Correlated noise needs times that differ, or coordinates. Give them, or for "
            "independent noise give this group a length of 0."
        )
    if (unplaced := np.isnan(places[present]).any(axis=1)).any():
        raise InputError(
            f"{described.name(present[unplaced][0])} lacks a coordinate. Give it, or put such "
            "data in a group whose length is 0."
        )
    if words is not None:
        wells = [own[each] for each in members(words[own]).values()]
    elif max(map(len, wells)) == 1:
        raise InputError(
            "No two data are of one well, so none is correlated over times. Give series, with one "
            'word for the data that belong together, or over="coordinates".'
        )
    return places, [well[observed[well]] for well in wells if observed[well].any()]


def _checked_kernel(axes: int, length: Any, kernel: Any, nu: Any, nugget: Any) -> KernelOptions:
    lengths = list(length) if isinstance(length, list | tuple) or np.ndim(length) else [length]
    lengths = [_option(each, "length") for each in lengths]
    if len(lengths) not in (1, axes):
        raise InputError(f"length has {len(lengths)} entries. Give one, or one for each axis.")
    if not isinstance(kernel, str):
        raise InputError(f"The noise's kernel is one of {listed(NAMES)}. Or give a covariance.")
    lengths, nugget = lengths * (axes // len(lengths)), _option(nugget, "nugget")
    found = KernelOptions(kernel, lengths, 1.0, nu, nugget=nugget)
    found.given(dict.fromkeys(found.names, 1.0)).make(axes)
    if not nugget and (kernel == "squared_exponential" or (nu or 0) > 2.5):
        raise InputError(
            "So smooth a kernel would trust the differences of neighbouring data to their last "
            "digits. Give a nugget, such as 0.05 or a scalar parameter."
        )
    return found._replace(nu=nu and float(nu))


def _option(value: Any, label: str) -> float | str:
    if isinstance(value, timedelta | np.timedelta64):
        return float(np.timedelta64(value) / _DAY)
    if isinstance(value, str):
        return value
    if (number := finite_array(value, label)).ndim:
        raise InputError(f"{label} must be a number or a scalar's name, not {value!r:.60}.")
    return float(number)


def _refuse_repeats(described: Observations, places: Floats, series: list[Integers]) -> None:
    for own in series:
        own = own[np.lexsort(places[own].T)]
        if len(same := np.flatnonzero(~np.diff(places[own], axis=0).any(axis=1))):
            first, second = map(described.name, own[same[0] :][:2])
            raise InputError(
                f"{first} and {second} share a time or place. Say with series whether they are of "
                "one well or survey. If they are, their noise needs a nugget."
            )
