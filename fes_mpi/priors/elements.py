"""A vector's elements, each as a function of one standard normal: sampled, constant or tied."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.priors.derived import Tied
from fes_mpi.priors.laws import Law, Laws
from fes_mpi.priors.scalar import continuous, family_and_arguments


class Elements:
    """Values in C order, of which `laws` gives those at some indices.

    Attributes
    ----------
    sampled, parents
        The indices of those that have a law, in order, and of those that others are tied to.
    """

    def __init__(
        self,
        labels: Sequence[str],
        laws: Sequence[tuple[Integers, Laws]],
        constants: Mapping[int, float] | None = None,
        ties: Mapping[int, tuple[int, Tied]] | None = None,
    ) -> None:
        if not laws:
            raise InputError("No element of this vector is sampled. Give one a distribution.")
        constants, ties = constants or {}, ties or {}
        self.labels, self._laws = labels, laws
        self.sampled = np.sort(np.concatenate([indices for indices, _ in laws]))
        self._constants = np.zeros(len(labels))
        self._constants[list(constants)] = list(constants.values())
        self._tied = np.array(list(ties), dtype=np.int64)
        self.parents = np.array([parent for parent, _ in ties.values()], dtype=np.int64)
        self._factors = np.array([tie.factor for _, tie in ties.values()])
        self._offsets = np.array([tie.offset for _, tie in ties.values()])

    def values(self, normals: Floats) -> Floats:
        """Map a standard normal for each element, (n, elements), to values of that shape."""
        values = np.tile(self._constants, (len(normals), 1))
        for indices, laws in self._laws:
            values[:, indices] = laws.values(np.take(normals, indices, axis=1))
        return self._with_ties(values)

    def normals(self, values: Floats) -> Floats:
        """Invert `values`. An element that is not sampled must have its value, and gets 0."""
        normals = np.zeros_like(values)
        for indices, laws in self._laws:
            normals[:, indices] = laws.normals(values[:, indices])
        expected = self.values(normals)
        expected[:, self.sampled] = values[:, self.sampled]
        for row, index in np.argwhere(~np.isclose(values, expected, rtol=1e-4, atol=0))[:1]:
            raise InputError(
                f"{self.labels[index]} is constant or tied, so its value must be "
                f"{expected[row, index]:g}, not {values[row, index]:g}."
            )
        return normals

    def support(self) -> Floats:
        """Return the bounds, (elements, 2)."""
        bounds = np.tile(self._constants, (2, 1))
        for indices, laws in self._laws:
            bounds[:, indices] = laws.support
        with np.errstate(invalid="ignore"):  # a factor of zero
            return np.sort(self._with_ties(bounds), axis=0).T.copy()

    def ties(self) -> Floats:
        """Return a row of (element, parent, factor, offset) for each tie."""
        return np.column_stack([self._tied, self.parents, self._factors, self._offsets])

    def _with_ties(self, values: Floats) -> Floats:
        values[:, self._tied] = values[:, self.parents] * self._factors + self._offsets
        return values


def checked_names(names: Any) -> list[str]:
    """Return names that are one word each, and differ in more than case as solvers may need."""
    names = [str(name) for name in checks.words(names, "names")]
    for name in names:
        if name.split() != [name] or not name.isprintable():
            raise InputError(f"{name!r} cannot name an element. Write it as one word.")
    for name, count in Counter(name.lower() for name in names).most_common(1):
        if count > 1:
            raise InputError(f"{count} elements are named {name!r}. Give each its own name.")
    return names


def named_elements(table: Mapping[str, Any], transform: str | None) -> Elements:
    """Sort a table's entries, and gather those of one family so that they are computed together."""
    names = checked_names(list(table))
    position = {name.lower(): index for index, name in enumerate(names)}
    entries = list(table.values())
    laws, constants, ties = [], {}, {}
    families: dict[tuple[str, str | None], dict[int, Law]] = defaultdict(dict)
    for index, (name, entry) in enumerate(table.items()):
        if isinstance(entry, Tied):
            ties[index] = _parent(name, entry, entries, position), entry
        elif isinstance(entry, Real):
            constants[index] = float(checks.finite_array(entry, f"The constant {name!r}"))
        elif isinstance(law := as_law(entry, name, transform), Law):
            if any(map(np.ndim, law.arguments)):
                raise _not_one_number(name)
            families[law.family, law.transform][index] = law
        elif np.ndim(law.median()):
            raise _not_one_number(name)
        else:
            laws.append((np.array([index]), Laws(law, [name])))
    for (family, applied), members in families.items():
        arguments = list(zip(*(law.arguments for law in members.values()), strict=True))
        together = Laws(Law(family, arguments, applied), [names[index] for index in members])
        laws.append((np.array(list(members)), together))
    return Elements(names, laws, constants, ties)


def as_law(distribution: Any, name: str, transform: str | None) -> Any:
    """Return a `Law` if scipy has the family, and otherwise the distribution itself."""
    if isinstance(distribution, Law):
        return distribution
    distribution = continuous(distribution, name)
    family, arguments = family_and_arguments(distribution)
    if family is None and transform is not None:
        raise InputError(
            f"A transform needs one of scipy's named families, such as scipy.stats.norm, and the "
            f"prior of {name!r} is none. Transform it with scipy.stats.exp, or in the solver."
        )
    return distribution if family is None else Law(family, arguments, transform)


def _parent(name: str, tie: Tied, entries: Sequence[Any], position: Mapping[str, int]) -> int:
    if (parent := position.get(tie.to.lower())) is None:
        hint = did_you_mean(tie.to, list(position)[:200])
        raise InputError(f"{name!r} is tied to {tie.to!r}, which is no element. {hint}")
    if isinstance(entries[parent], Tied):
        raise InputError(f"{name!r} is tied to {tie.to!r}, which is tied too. Name its parent.")
    return parent


def _not_one_number(name: str) -> InputError:
    return InputError(
        f"The prior of the element {name!r} has arrays as parameters. An element is one number: "
        "make this a parameter of its own."
    )
