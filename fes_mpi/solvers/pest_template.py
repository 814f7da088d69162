"""PEST template files: a model's input file with named fields where the parameters go."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.formats.text import decoded
from fes_mpi.solvers import parameter_values
from fes_mpi.solvers.plain_files import Writer, setup_bytes

_HEADER = re.compile(rb"\s*[pj]tf[ \t]+([^\w\s])\s*", re.IGNORECASE)
_INDEX = re.compile(r"_?(\d{1,18})|\[(\d{1,18})\]", re.ASCII)


@dataclass(frozen=True)
class PestTemplate:
    """An input file that `CommandSolver` writes by filling in a PEST template.

    Names ignore case. A scalar goes by its own name, and the i-th value of a field ``k``, from 1
    in row-major order, by ``k_i``, ``ki`` or ``k[i]``.

    Parameters
    ----------
    template
        The template file, whose first line is like ``ptf ~``.
    path
        The model's input file, in the call's folder.
    names
        For parameters that the template names otherwise, a name for each value.
    fixed
        Values for the template's names that are not sampled.
    """

    template: str | Path
    path: str
    _: KW_ONLY
    names: Mapping[str, Sequence[str]] | None = None
    fixed: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        checks.inner_name(self.path, "path")
        checks.table_of_words(self.names, "names")
        checks.table_of_numbers(self.fixed, "fixed")


@dataclass(frozen=True)
class _Field:
    name: str
    width: int
    line: int


def template_writers(templates: Sequence[PestTemplate], base: Path) -> list[Writer]:
    """Read the templates of one model, in all of which a name gets the same digits."""
    widths: dict[str, int] = {}
    return [_TemplateWriter(template, base, widths) for template in templates]


def fit_number(value: float, width: int) -> str | None:
    """Spell a number with as many digits as fit, or return None if not even one does.

    There is always a point, since Fortran would otherwise place one by the format.
    """
    shortest = repr(value)
    if not math.isfinite(value):  # a transform overflowed: the model says what it makes of that
        return shortest if len(shortest) <= width else None
    if len(shortest) <= width and "." in shortest:
        return shortest
    for digits in range(min(width, 17), 0, -1):
        mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
        figures = mantissa.replace(".", "").rstrip("0") or "0"
        text = "-" * (value < 0) + _most_compact(figures, int(exponent))
        if len(text) <= width and math.isfinite(float(text)):
            return text
    return None


def _most_compact(figures: str, exponent: int) -> str:
    whole = exponent + 1
    if whole > 0:
        plain = f"{figures[:whole].ljust(whole, '0')}.{figures[whole:]}"
    else:
        plain = "." + "0" * -whole + figures
    return min(plain, f"{figures[0]}.{figures[1:]}e{exponent}", key=len)


class _TemplateWriter:
    def __init__(self, file: PestTemplate, base: Path, widths: dict[str, int]) -> None:
        self._source = checks.path_from(file.template, "template", base)
        self._path = checks.inner_name(file.path, "path")
        self._names = checks.table_of_words(file.names, "names")
        self._fixed = checks.table_of_numbers(file.fixed, "fixed")
        self._pieces = _parse(self._source)
        self._fields = [piece for piece in self._pieces if isinstance(piece, _Field)]
        self._widths = widths
        self._positions: dict[str, int] = {}
        self._layout: list[tuple[str, int]] = []
        for field in self._fields:
            widths[field.name] = min(field.width, widths.get(field.name, field.width))

    def __call__(self, parameters: Parameters, place: Callable[[str], Path]) -> None:
        arrays = parameter_values.choose(parameters, None)
        layout = [(name, array.size) for name, array in arrays.items()]
        if layout != self._layout:
            self._positions, self._layout = self._locate(arrays), layout
        numbers = [*parameter_values.joined(arrays).tolist(), *map(float, self._fixed.values())]
        texts = {name: self._spell(name, numbers[i]) for name, i in self._positions.items()}
        place(self._path).write_bytes(
            b"".join(
                texts[piece.name].rjust(piece.width) if isinstance(piece, _Field) else piece
                for piece in self._pieces
            )
        )

    def _spell(self, name: str, value: float) -> bytes:
        text = fit_number(value, self._widths[name])
        if text is None:
            raise InputError(
                f"{self._source}: {name} = {value:g} does not fit its narrowest field, of "
                f"{self._widths[name]} characters. Widen the field; 8 hold any number roughly."
            )
        return text.encode()

    def _locate(self, arrays: Mapping[str, Floats]) -> dict[str, int]:
        """Find each of the template's names among the joined values, which the fixed follow."""
        labels = [
            label.lower() for label in (*parameter_values.labels(arrays, self._names), *self._fixed)
        ]
        known: dict[str, set[int]] = {}
        for position, label in enumerate(labels):
            known.setdefault(label, set()).add(position)
        positions = {}
        for field in self._fields:
            found = known.get(field.name) or self._by_index(field.name, arrays)
            where = f"{self._source}, line {field.line}: {field.name!r}"
            if len(found) > 1:
                raise InputError(f"{where} names several values. Tell them apart with `names`.")
            if not found:
                raise InputError(
                    f"{where} is no parameter. {did_you_mean(field.name, labels[:40])} A field's "
                    "values count from 1; `names` renames them, and `fixed` gives constants."
                )
            (positions[field.name],) = found
        return positions

    def _by_index(self, label: str, arrays: Mapping[str, Floats]) -> set[int]:
        found, start = set(), 0
        for name, array in arrays.items():
            if array.ndim and name not in self._names and label.startswith(name.lower()):
                match = _INDEX.fullmatch(label, len(name))
                if match and 1 <= (index := int(match[1] or match[2])) <= array.size:
                    found.add(start + index - 1)
            start += array.size
        return found


def _parse(source: Path) -> list[bytes | _Field]:
    """Split a template into literal bytes and fields. Fixed formats count bytes."""
    first, *lines = setup_bytes(source).splitlines(keepends=True) or [b""]
    header = _HEADER.fullmatch(first)
    if header is None:
        raise InputError(f"{source}, line 1: a PEST template starts with a line like 'ptf ~'.")
    pieces: list[bytes | _Field] = []
    for number, line in enumerate(lines, start=2):
        parts = line.split(header[1])
        if len(parts) % 2 == 0 or not all(part.strip() for part in parts[1::2]):
            raise InputError(
                f"{source}, line {number}: each {header[1].decode('latin-1')} must pair with "
                "another around a name. If the model's text has that character, choose another."
            )
        pieces += [
            _Field(decoded(part).strip().lower(), len(part) + 2, number) if i % 2 else part
            for i, part in enumerate(parts)
        ]
    return pieces
