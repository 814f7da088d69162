"""A case's parameters, with their ties."""

import math
from typing import NamedTuple

from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.findings import Findings, some
from fes_mpi.config.pest.options import Options
from fes_mpi.config.pest.rows import Row


class Parameter(NamedTuple):
    """A row of the parameter data. A number that it does not give is NaN."""

    name: str
    group: str
    transform: str
    parent: str
    value: float
    lower: float
    upper: float
    mean: float
    sd: float

    @property
    def is_free(self) -> bool:
        """Whether it is adjustable."""
        return self.transform in ("log", "none")

    @property
    def centre(self) -> float:
        """That of its prior. PEST++ passes over a mean beyond the bounds."""
        return self.mean if self.lower <= self.mean <= self.upper else self.value


def read_parameters(
    case: ControlFile, options: Options, findings: Findings
) -> dict[str, Parameter]:
    """Return them by name, in the control file's order."""
    parameters = {name: _parameter(name, row) for name, row in case.parameters.items()}
    free = [each for each in parameters.values() if each.is_free]
    if beyond := [x.name for x in free if x.mean < x.lower or x.mean > x.upper]:
        findings.assume(f"As in PEST++, the mean of {some(beyond)} is not used: it is off bounds.")
    if options.flag("tie_by_group", False):
        # PEST++ leaves those adjustable that are parents already, and ties nothing more to them.
        parents = {each.parent for each in parameters.values() if each.transform == "tied"}
        firsts: dict[str, str] = {}
        for each in (each for each in free if each.name not in parents):
            if (first := firsts.setdefault(each.group, each.name)) != each.name:
                parameters[each.name] = each._replace(transform="tied", parent=first)
        findings.assume("tie_by_group ties the parameters of each group to its first.")
    return parameters


def is_sound(parameters: dict[str, Parameter], findings: Findings) -> bool:
    """Tell whether they can have a prior, and refuse them if not."""
    every = parameters.values()
    free = [each for each in every if each.is_free]
    faults = {
        "must be log, none, fixed or tied": [
            x.name for x in every if not x.is_free and x.transform not in ("fixed", "tied")
        ],
        "needs its initial value between two different bounds": [
            x.name
            for x in free
            if not (x.lower <= x.value <= x.upper and 0 < x.upper - x.lower < math.inf)
        ],
        "is log-transformed, and needs a lower bound above zero": [
            x.name for x in free if x.transform == "log" and x.lower <= 0
        ],
        "needs a parent that is neither tied nor zero": [
            x.name for x in every if x.transform == "tied" and not _can_follow(x, parameters)
        ],
    }
    if not free:
        findings.refuse("No parameter is adjustable, so there is nothing to infer.")
    return not findings.refuse_each("parameter", faults) and bool(free)


def _can_follow(child: Parameter, parameters: dict[str, Parameter]) -> bool:
    parent = parameters.get(child.parent)
    # PEST++ takes the ratio of two zeros as one.
    return bool(parent and parent.transform != "tied" and (parent.value or not child.value))


def _parameter(name: str, row: Row) -> Parameter:
    return Parameter(
        name=name,
        group=row.name("pargp", "pargp"),
        transform=row.name("partrans"),
        parent=row.name("partied", ""),
        value=row.number("parval1"),
        lower=row.number("parlbnd", math.nan),
        upper=row.number("parubnd", math.nan),
        mean=row.number("mean", math.nan),
        sd=row.number("standard_deviation", math.nan),
    )
