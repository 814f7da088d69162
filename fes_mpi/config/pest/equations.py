"""A case's prior information: linear equations in its parameters."""

import re
from typing import Literal

from fes_mpi.analysis.words import counted
from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.findings import Findings, some
from fes_mpi.config.pest.gaussian import Equation
from fes_mpi.formats.numbers import parse_number

Regularisation = Literal["use", "ignore"] | None

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_TERM = re.compile(rf"\s*([-+]?)\s*({_NUMBER})\s*\*\s*(?:log\(\s*(\S+?)\s*\)(?=[\s+-]|$)|(\S+))")


def read_equations(case: ControlFile, choice: Regularisation, findings: Findings) -> list[Equation]:
    """Return those that have a weight."""
    table, equations = case.pst.prior_information, []
    if not len(table):
        return []
    table = table[table.weight.astype(float) != 0]
    groups = table.obgnme.astype(str).str.lower()
    relative = groups[groups.str.startswith("regul") & case.is_regularised]
    if not uses_regularisation(list(relative), "prior information", choice, findings):
        table = table.drop(relative.index)
    transforms = case.pst.parameter_data.partrans.str.lower().to_dict()
    for label, text, weight in zip(table.pilbl, table.equation, table.weight, strict=True):
        try:
            equations.append(Equation(*_parsed(text.lower(), transforms), 1 / abs(float(weight))))
        except ValueError as error:
            findings.refuse(f"The prior information {label} is not understood: {error}.")
    if equations:
        findings.assume(
            f"The normal is conditioned on {counted(len(equations), 'equation')} of prior "
            "information, with an sd of 1 / weight. The tables hold the result."
        )
    return equations


def uses_regularisation(
    groups: list[str], kind: str, choice: Regularisation, findings: Findings
) -> bool:
    """Tell whether groups count whose weights PEST would scale as it goes."""
    what = f"The {kind} of {some(groups)} is regularisation"
    if groups and choice is None:
        findings.refuse(
            f"{what}, whose weights PEST rescales, and which stands in for a prior. Add "
            "--regularisation ignore to rely on the prior, or use to take each weight as 1 / sd."
        )
    elif groups:
        fate = "is left out" if choice == "ignore" else "counts with its weights as they stand"
        findings.assume(f"{what}, and {fate}, as asked.")
    return choice == "use"


def _parsed(text: str, transforms: dict[str, str]) -> tuple[dict[str, float], float]:
    left, _, right = text.rpartition("=")
    factors: dict[str, float] = {}
    position, left = 0, left.rstrip()
    while position < len(left) or not factors:
        if (term := _TERM.match(left, position)) is None:
            raise ValueError(f"{text[position:][:40]!r} is not like 1.0 * log(name) = 2.0")
        sign, number, logged, plain = term.groups()
        name, position = logged or plain, term.end()
        if transforms.get(name) not in ("log", "none"):
            raise ValueError(f"{name} is no adjustable parameter")
        if bool(logged) != (transforms[name] == "log"):
            raise ValueError(f"log() goes with just the log-transformed parameters, unlike {name}")
        factors[name] = factors.get(name, 0) + parse_number(number) * (-1 if sign == "-" else 1)
    return factors, parse_number(right)
