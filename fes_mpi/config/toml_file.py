"""Parse a TOML file, and say how to mend the mistakes that people commonly make in one."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from fes_mpi.core.errors import InputError
from fes_mpi.formats.text import MEBIBYTE, UNDECODED, read_text

MAX_BYTES = 4 * MEBIBYTE

_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)
# The first pattern that fits the offending line gives the advice.
_ADVICE = {
    "[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotes (").',
    "[\u00a0\u200b\u202f]": "The line holds a special space: type it again with plain ones.",
    "[\u2212\u2013]": "Use a plain hyphen (-) for minus.",
    r'"[^"]*\\': "Write / between folders, or put text that has backslashes in single quotes.",
    r"^\s*(;|//|%|!)": "A comment starts with #.",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "Write true or false.",
    r"=\s*(None|null)\b": "Leave the key out for its default.",
    r"=\s*[-+]?\d+,\d+\s*(#|$)": "Write a decimal point, and no commas between thousands.",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d)|[\d.]+[dD][-+]?\d)": "Write numbers as 0.5, 1.0 or 1e-3.",
    r"=\s*(?!true|false|inf|nan)([A-Za-z./~$]|\d[\d-]*:)": "Put text in quotes.",
    r"\{[^}]*$": "A { } table must end on its line; use a [sub.table] for a long one.",
    r"^\s*\w+\s*:": "Write key = value.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file, in any Unicode encoding and with any line ends."""
    text = read_text(path, MAX_BYTES, 'Move long arrays to files: { file = "values.npy" }.')
    lines = text.split("\n")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(path, lines, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} nests its brackets too deeply, or has a huge integer.") from None
    # Bytes of a legacy code page do no harm in comments, but cannot be guessed in values.
    if UNDECODED in text and UNDECODED in json.dumps(tables, ensure_ascii=False, default=str):
        damaged = [number for number, line in enumerate(lines, 1) if UNDECODED in line]
        number = min(damaged, key=lambda n: UNDECODED not in lines[n - 1].partition("#")[0])
        raise InputError(f"{path}, line {number} is not UTF-8. Save the file as UTF-8.")
    return tables


def _syntax_message(path: Path, lines: list[str], complaint: str) -> str:
    position = _POSITION.fullmatch(complaint)
    if position is None:
        return f"{path} is not valid TOML: {complaint}."
    if position[2] is None:
        return f"{path} is not valid TOML: {position[1]} at its end. Close all quotes and brackets."
    line = lines[int(position[2]) - 1]
    if UNDECODED in line.partition("#")[0]:
        advice = "Save the file as UTF-8."
    elif re.search("overwrite|twice", position[1]):
        advice = "A key or a table may appear only once."
    else:
        advice = next((text for form, text in _ADVICE.items() if re.search(form, line[:500])), "")
    shown = line.strip()[:100]
    return f"{path}, line {position[2]}: {position[1]} in `{shown}`. {advice}".strip()
