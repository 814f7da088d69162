"""A case's command, templates and instructions, as a ``[forward]`` table."""

import math
import os
import re
from pathlib import Path
from typing import Any

from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.files import plain_name
from fes_mpi.config.pest.findings import Findings, some
from fes_mpi.config.pest.options import Options
from fes_mpi.config.pest.parameters import Parameter
from fes_mpi.config.pest.rows import Row
from fes_mpi.core.memory import format_bytes
from fes_mpi.formats.text import reading
from fes_mpi.solvers.pest_template import cited_names

#: The vector that holds all parameters.
VECTOR = "par"
#: Files that no model changes, and so need no copy for each call.
_LINKED = (".pst", ".tpl", ".ins", ".jco", ".jcb", ".rns", ".exe")


def read_solver(
    case: ControlFile,
    parameters: dict[str, Parameter],
    options: Options,
    command: str | None,
    dialect: str | None,
    findings: Findings,
) -> dict[str, Any]:
    """Return the table, with paths from the case's folder."""
    folder = case.path.parent
    inputs, unused = _inputs(case, parameters, options, findings)
    style = {"dialect": dialect, "delimiters": options.text("additional_ins_delimiters")}
    outputs = [
        {"instructions": _relative(case, source), "path": plain_name(target), **_given(style)}
        for source, target in _pairs(case.outputs)
    ]
    table = {"command": command or _command(case, findings), "shell": True, "template": "."}
    files = [path for path in folder.iterdir() if path.is_file()]
    written = {Path(each["path"]).suffix for each in (*inputs, *outputs)}
    linked = sorted({path.suffix for path in files if path.suffix.lower() in _LINKED} - written)
    size = sum(
        p.stat().st_size for p in folder.rglob("*") if p.is_file() and p.suffix not in linked
    )
    findings.assume(
        f"Each call runs `{table['command']}` in a copy of the case's folder, of "
        f"{format_bytes(size)}. To copy less, add files that the model only reads to `links`."
    )
    minutes = options.positive("overdue_giveup_minutes", math.inf)
    optional = {"links": [f"*{suffix}" for suffix in linked], "unused": unused}
    table |= _given(optional | {"timeout": 60 * minutes if minutes < 1e9 else None})
    return table | {"inputs": inputs, "outputs": outputs}


def _inputs(
    case: ControlFile, parameters: dict[str, Parameter], options: Options, findings: Findings
) -> tuple[list[Any], list[str]]:
    scales = {name: row.number("scale", 1.0) for name, row in case.parameters.items()}
    offsets = {name: row.number("offset", 0.0) for name, row in case.parameters.items()}
    inputs, cited = [], set()
    for source, target in _pairs(case.inputs):
        with reading(case.file(source)):
            names = cited_names(case.file(source))
        cited.update(names)
        if strangers := [name for name in names if name not in scales]:
            findings.refuse(f"{source} cites {some(strangers)}, which the control file lacks.")
        more = {
            "scale": {name: scales[name] for name in names if scales.get(name, 1) != 1},
            "offset": {name: offsets[name] for name in names if offsets.get(name, 0) != 0},
            "force_decimal": options.flag("tpl_force_decimal", False),
        }
        inputs.append(
            {"template": _relative(case, source), "path": plain_name(target), **_given(more)}
        )
    if any(each.keys() & {"scale", "offset"} for each in inputs):
        findings.assume("Draws are as in the control file; templates apply scale and offset.")
    if unused := [name for name, each in parameters.items() if each.is_free and name not in cited]:
        text = f"No template cites {some(unused)}, so only ties and the prior would bear on it."
        if options.flag("check_tplins", True):
            findings.unsupported("uncited", text)
        else:
            findings.assume(text)
    return inputs, [f"{VECTOR}[{name}]" for name in unused]


def _command(case: ControlFile, findings: Findings) -> str:
    lines = [_for_the_shell(line, case, findings) for line in case.commands]
    if len(lines) > 1 and any(row.number("dercom", 1) > 1 for row in case.parameters.values()):
        findings.refuse("DERCOM chooses among several commands. Name the model's with --command.")
    elif len(lines) > 1:
        findings.assume("The commands run one after another, as in PEST++.")
    return " && ".join(lines)


def _for_the_shell(line: str, case: ControlFile, findings: Findings) -> str:
    # PEST lets quotes hold the whole command.
    if (quoted := re.fullmatch(r"\"([^\"]*)\"|'([^']*)'", line)) and not case.file(line).is_file():
        line = quoted[1] or quoted[2] or ""
    line = re.sub(r"(?<=[\w.])\\(?=[\w.])", "/", line)
    program, space, rest = line.partition(" ")
    if program.lower().endswith((".bat", ".cmd")) and not os.access(case.file(program), os.X_OK):
        findings.refuse(f"{program} is a batch file of Windows. Give another with --command.")
    # Windows finds a program in the current folder; a shell does not.
    if "/" not in program and case.file(program).is_file():
        program = f"./{case.file(program).name}"
    return program + space + rest


def _pairs(files: list[Row]) -> list[tuple[str, str]]:
    return [(row.text("pest_file"), row.text("model_file")) for row in files]


def _relative(case: ControlFile, name: str) -> str:
    return os.path.relpath(case.file(name), case.path.parent)


def _given(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value}
