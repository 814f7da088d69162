"""A PEST control file, of version 1 or 2.

pyemu reads the tables. It gets a tidied copy, since it stops at an empty section, takes a continued
line for a new one, and puts the file names in options into lower case.
"""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fes_mpi.analysis.optional import require
from fes_mpi.config.pest.findings import Findings
from fes_mpi.core.errors import InputError
from fes_mpi.formats.text import MEBIBYTE, read_text

_MAX_BYTES = 1024 * MEBIBYTE
_TABLES = ("parameter data", "observation data", "prior information")
_FILES = ("model input/output", "model input", "model output")
#: Sections that only steer PEST's own search.
_OF_THE_SEARCH = {
    *("parameter groups", "singular value decomposition", "lsqr", "automatic user intervention"),
    *("sensitivity reuse", "derivatives command line", "predictive analysis", "pareto", "rsi"),
    *(
        "regularisation",
        "regularization",
        "distribution files",
        "simultaneous parameter increments",
    ),
}
_OPTION = re.compile(r"([^\s(),+]+)\s*\(((?:[^()]|\([^()]*\))*)\)")
_FIRST_WORD = re.compile(r'"([^"]*)"|\'([^\']*)\'|(\S+)')


@dataclass(frozen=True)
class ControlFile:
    """A case.

    Attributes
    ----------
    pst
        pyemu's `Pst`, for the tables of parameters, observations, equations and files.
    options
        Those of PEST++, by their names in lower case.
    """

    path: Path
    pst: Any
    options: dict[str, str]
    commands: list[str]
    is_regularised: bool

    def file(self, name: str) -> Path:
        """Return a file that the case names."""
        return find_file(self.path.parent, name)


def read_control_file(path: Path, findings: Findings) -> ControlFile:
    """Read a case. Nothing of it is run."""
    pyemu = require("pyemu", "pest")
    sections, options = _sections(path)
    by_title = {re.sub(r" (external|keyword)$", "", title): x for title, x in sections.items()}
    for title in ("control data", "parameter data", "observation data", "model command line"):
        if not by_title.get(title):
            raise InputError(f"{path} has no section '* {title}', or an empty one. Add it.")
    for line in sections.get("control data keyword", []):
        name, *value = line.split(None, 1)
        options[name.lower()] = "".join(value).strip()
    _check_sections(by_title, findings)
    with tempfile.TemporaryDirectory() as folder, through_pyemu(path):
        pst = pyemu.Pst(str(_tidied(path, sections, Path(folder))))
    if "control data" in sections:
        _check_counts(path, sections["control data"][1].split(), pst)
    mode = options.get("pestmode") or sections.get("control data", [""])[0]
    return ControlFile(path, pst, options, by_title["model command line"], "regul" in mode.lower())


@contextlib.contextmanager
def through_pyemu(path: Path) -> Iterator[None]:
    """Keep pyemu quiet, and turn its errors, which are plain exceptions, into messages."""
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = re.sub(r"error reading ctrl file '.*?': ", "", str(error)) or type(error).__name__
        raise InputError(f"pyemu cannot read {path}: {reason}. Check that file.") from None


def find_file(folder: Path, name: str) -> Path:
    """Return a file whose name may be from Windows: in any case, with backslashes or quotes."""
    found = folder
    for part in Path(plain_name(name)).parts:
        if not (found / part).exists() and found.is_dir():
            alike = [each.name for each in found.iterdir() if each.name.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        found /= part
    return found


def plain_name(name: str) -> str:
    """Return a file's name without quotes, and with slashes."""
    return name.strip().strip("\"'").replace("\\", "/")


def _sections(path: Path) -> tuple[dict[str, list[str]], dict[str, str]]:
    """Return the lines of each section without comments, and the options on ``++`` lines."""
    sections: dict[str, list[str]] = {}
    options: dict[str, str] = {}
    title, has_begun = "", False
    for number, line in enumerate(read_text(path, _MAX_BYTES, "").split("\n"), 1):
        line = line.strip()
        if title != "model command line" or line.startswith(("#", "*", "++")):
            line = re.sub(r"(^|\s|(?<=^\+\+))#.*", "", line).strip()
        if line.startswith("++"):
            if _OPTION.sub("", line).strip("+, \t"):
                raise InputError(f"{path}, line {number}: write each option as ++name(value).")
            options |= {name.lower(): value.strip() for name, value in _OPTION.findall(line)}
        elif line and not has_begun:
            if not (has_begun := line.lower().startswith("pcf")):
                raise InputError(f"{path}, line {number}: a PEST control file starts with 'pcf'.")
        elif line.startswith("*"):
            if (title := " ".join(line[1:].lower().split())) in sections:
                raise InputError(f"{path}, line {number}: '* {title}' comes twice. Join the two.")
            sections[title] = []
        elif line.startswith("&") and sections.get(title):
            sections[title][-1] += " " + line[1:]
        elif line and title:
            sections[title].append(line)
    return sections, options


def _check_sections(sections: dict[str, list[str]], findings: Findings) -> None:
    known = {"control data", "model command line", "observation groups", *_TABLES, *_FILES}
    for title in sorted(sections.keys() - known - _OF_THE_SEARCH):
        findings.unsupported(title.replace(" ", "-"), f"The section '* {title}' is not supported.")
    for line in sections.get("observation groups", []):
        # A number is the group's target, which only steers PEST.
        for word in line.split()[1:]:
            if not re.fullmatch(r"[-+.\deEdD]+", word):
                text = f"The covariance {word} of the group {line.split()[0]} is not supported."
                findings.unsupported("group-covariance", text)


def _tidied(path: Path, sections: dict[str, list[str]], folder: Path) -> Path:
    lines = ["pcf", "* control data keyword", "noptmax 0", "* model command line", "true"]
    for title, content in sections.items():
        if not content or title.removesuffix(" external") not in (*_TABLES, *_FILES):
            continue
        if title == "model input/output":
            templates = _template_count(path, sections)
            lines += ["* model input", *content[:templates], "* model output", *content[templates:]]
        elif title.endswith(" external"):
            lines += [f"* {title}", *(_copied(path.parent, line, folder) for line in content)]
        else:
            lines += [f"* {title}", *content]
    (folder / "case.pst").write_text("\n".join(lines) + "\n")
    return folder / "case.pst"


def _template_count(path: Path, sections: dict[str, list[str]]) -> int:
    with contextlib.suppress(LookupError, ValueError):
        templates, instructions = map(int, sections["control data"][2].split()[:2])
        if templates + instructions == len(sections["model input/output"]):
            return templates
    raise InputError(
        f"{path}: '* model input/output' must have NTPLFLE + NINSFLE lines, as the third line of "
        "'* control data' gives them."
    )


def _copied(case: Path, line: str, folder: Path) -> str:
    """Copy the external file of a line, and return the line for the copy."""
    match = _FIRST_WORD.match(line)
    assert match is not None
    copy = folder / f"{len(list(folder.iterdir()))}.csv"
    copy.write_text(read_text(find_file(case, match[0]), _MAX_BYTES, ""))
    return f"{copy.name} {line[match.end() :].replace('=', ' ')}"


def _check_counts(path: Path, counts: list[str], pst: Any) -> None:
    stated = dict(zip(("NPAR", "NOBS", "NPARGP", "NPRIOR"), counts, strict=False))
    tables = {"NPAR": pst.parameter_data, "NOBS": pst.observation_data}
    for name, table in (tables | {"NPRIOR": pst.prior_information}).items():
        if stated.get(name, "").lstrip("0") != str(len(table)).lstrip("0"):
            raise InputError(
                f"{path}: {name} is {stated.get(name)}, but {len(table)} such lines were read. "
                "Correct the count or the section."
            )
