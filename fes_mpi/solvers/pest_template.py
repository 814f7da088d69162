"""PEST template files: a model's input file with named fields where the parameters go."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from fes_mpi.core import checks
from fes_mpi.core.arrays import Floats, Parameters
from fes_mpi.core.errors import InputError, did_you_mean
from fes_mpi.solvers import parameter_values
from fes_mpi.solvers.base import SolverContext
from fes_mpi.solvers.plain_files import Writer, setup_bytes

_HEADER = re.compile(rb"\s*[pj]tf[ \t]+([^\w\s])\s*", re.IGNORECASE)
_INDEX = re.compile(r"_?(\d{1,18})|\[(\d{1,18})\]", re.ASCII)


@dataclass(frozen=True)
class PestTemplate:
    """An input file that `CommandSolver` writes by filling in a PEST template.

    Names ignore case. A scalar or a vector's named element goes by its own name, and the i-th
    value of a field ``k``, from 1 in row-major order, by ``k_i``, ``ki`` or ``k[i]``.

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
    scale, offset
        By the template's names: the file gets ``value * scale + offset``.
    force_decimal
        Write no exponents, as ``tpl_force_decimal`` in PEST++.
    """

    template: str | Path
    path: str
    _: KW_ONLY
    names: Mapping[str, Sequence[str]] | None = None
    fixed: Mapping[str, float] | None = None
    scale: Mapping[str, float] | None = None
    offset: Mapping[str, float] | None = None
    force_decimal: bool = False

    def __post_init__(self) -> None:
        checks.inner_name(self.path, "path")
        checks.table_of_words(self.names, "names")
        for option in ("fixed", "scale", "offset"):
            _by_lower_case(getattr(self, option), option)


@dataclass(frozen=True)
class _Field:
    name: str
    width: int
    line: int


def template_writers(
    templates: Sequence[PestTemplate],
    base: Path,
    context: Callable[[], SolverContext] = SolverContext,
    elsewhere: Collection[str] | None = (),
) -> list[Writer]:
    """Read the templates of one model, in all of which a name gets the same digits.

    Parameters
    ----------
    elsewhere
        The parameters that no template need cite; None for all.
    """
    return [_Templates(templates, base, context, elsewhere)] if templates else []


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


def fit_decimal(value: float, width: int) -> str | None:
    """Do as `fit_number` with no exponent. A value that would round to zero does not fit."""
    if not math.isfinite(value):
        return fit_number(value, width)
    if len(text := np.format_float_positional(value, trim="0")) <= width:
        return text
    for decimals in range(width - 1, -1, -1):
        text = re.sub(r"^(-?)0(?=\.\d)", r"\1", f"{value:#.{decimals}f}")
        if len(text) <= width:
            return text if float(text) or not value else None
    return None


class _Templates:
    """Writes all of a model's templates."""

    def __init__(
        self,
        files: Sequence[PestTemplate],
        base: Path,
        context: Callable[[], SolverContext],
        elsewhere: Collection[str] | None,
    ) -> None:
        self._templates = [_Template(file, base) for file in files]
        self._context, self._elsewhere = context, elsewhere
        self._located: tuple[list[tuple[str, int]], SolverContext] | None = None
        self._widths: dict[str, int] = {}
        for field in (field for template in self._templates for field in template.fields):
            self._widths[field.name] = min(field.width, self._widths.get(field.name, field.width))

    def __call__(self, parameters: Parameters, place: Callable[[str], Path]) -> None:
        arrays = parameter_values.choose(parameters, None)
        layout, context = [(name, array.size) for name, array in arrays.items()], self._context()
        if (layout, context) != self._located:
            self._locate(arrays, context)
            self._located = layout, context
        numbers = parameter_values.joined(arrays).tolist()
        for template in self._templates:
            place(template.path).write_bytes(template.filled(numbers, self._widths))

    def _locate(self, arrays: Mapping[str, Floats], context: SolverContext) -> None:
        given = {name: names for name, names in context.element_names.items() if name in arrays}
        index = _Index(arrays, given)
        for template in self._templates:
            template.locate(_Index(arrays, given | template.names) if template.names else index)
        if self._elsewhere is None:
            return
        cited = {position for template in self._templates for position in template.cited}
        reached, start = set(), 0
        for name, array in arrays.items():
            cells = [c for c in range(array.size) if name in self._elsewhere or start + c in cited]
            reached |= {name} if cells else set()
            reached |= {f"{name}[{given[name][c]}]" for c in cells} if name in given else set()
            start += array.size
        if lost := [x for x in context.required if x not in reached and x not in self._elsewhere]:
            more = f" (nor {len(lost) - 1} more)" if lost[1:] else ""
            raise InputError(
                f"No template cites {lost[0]}{more}, so the solver would never see it. Cite it or "
                "remove it; or list it in the solver's `unused` to sample it from its prior."
            )


class _Index:
    """Finds what a template's name means among the joined values."""

    def __init__(self, arrays: Mapping[str, Floats], names: Mapping[str, Sequence[str]]) -> None:
        self._arrays, self._names = arrays, names
        self.labels = [label.lower() for label in parameter_values.labels(arrays, names)]
        self._known: dict[str, set[int]] = {}
        for position, label in enumerate(self.labels):
            self._known.setdefault(label, set()).add(position)

    def exactly(self, label: str) -> set[int]:
        return self._known.get(label, set())

    def by_number(self, label: str) -> set[int]:
        found, start = set(), 0
        for name, array in self._arrays.items():
            if array.ndim and name not in self._names and label.startswith(name.lower()):
                match = _INDEX.fullmatch(label, len(name))
                if match and 1 <= (index := int(match[1] or match[2])) <= array.size:
                    found.add(start + index - 1)
            start += array.size
        return found


class _Template:
    def __init__(self, file: PestTemplate, base: Path) -> None:
        self._source = checks.portable_path(file.template, "template", base)
        self.path = checks.inner_name(file.path, "path")
        self.names = checks.table_of_words(file.names, "names")
        self._fit = fit_decimal if file.force_decimal else fit_number
        self._pieces = _parse(self._source)
        self.fields = [piece for piece in self._pieces if isinstance(piece, _Field)]
        self._fixed, self._scale, self._offset = (
            _by_lower_case(getattr(file, option), option) for option in ("fixed", "scale", "offset")
        )
        for name in {*self._scale, *self._offset} - {field.name for field in self.fields}:
            raise InputError(f"`scale` or `offset` has {name!r}, which {self._source} lacks.")
        self._positions: dict[str, int] = {}

    @property
    def cited(self) -> Collection[int]:
        """The positions among the joined values that it writes."""
        return self._positions.values()

    def locate(self, index: _Index) -> None:
        self._positions = {}
        for field in self.fields:
            is_fixed = field.name in self._fixed
            found = index.exactly(field.name)
            found = found if found or is_fixed else index.by_number(field.name)
            where = f"{self._source}, line {field.line}: {field.name!r}"
            if len(found) + is_fixed > 1:
                raise InputError(f"{where} names several values. Tell them apart with `names`.")
            if found:
                (self._positions[field.name],) = found
            elif not is_fixed:
                hint = did_you_mean(field.name, [*index.labels, *self._fixed][:40])
                raise InputError(
                    f"{where} is no parameter. {hint} A field's values count from 1; `names` "
                    "renames them, and `fixed` gives constants."
                )

    def filled(self, numbers: list[float], widths: Mapping[str, int]) -> bytes:
        values = self._fixed | {name: numbers[i] for name, i in self._positions.items()}
        for name in {*self._scale, *self._offset}:
            values[name] = values[name] * self._scale.get(name, 1) + self._offset.get(name, 0)
        names = dict.fromkeys(field.name for field in self.fields)
        texts = {name: self._spell(name, values[name], widths[name]) for name in names}
        return b"".join(
            texts[piece.name].rjust(piece.width) if isinstance(piece, _Field) else piece
            for piece in self._pieces
        )

    def _spell(self, name: str, value: float, width: int) -> bytes:
        text = self._fit(value, width)
        if text is None:
            advice = "; 8 hold any number roughly" if self._fit is fit_number else ""
            raise InputError(
                f"{self._source}: {name} = {value:g} does not fit its narrowest field, of "
                f"{width} characters. Widen the field{advice}."
            )
        return text.encode()


def cited_names(source: Path) -> list[str]:
    """Return the names in a template file, in lower case and each once."""
    return list(dict.fromkeys(piece.name for piece in _parse(source) if isinstance(piece, _Field)))


def _by_lower_case(table: Mapping[str, float] | None, option: str) -> dict[str, float]:
    numbers = checks.table_of_numbers(table, option)
    lowered = {name.lower(): float(number) for name, number in numbers.items()}
    if len(lowered) < len(numbers):
        raise InputError(f"`{option}` has names that differ only in case, which templates ignore.")
    return lowered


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
            _Field(part.decode(errors="replace").strip().lower(), len(part) + 2, number)
            if i % 2
            else part
            for i, part in enumerate(parts)
        ]
    return pieces
