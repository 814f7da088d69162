"""How a solver declares its options: as fields, which its subclasses inherit.

The fields make the signature, and the signature is the schema of a config's table. So the class
that uses an option declares, documents and checks it, and nothing else repeats it.
"""

import inspect
from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

_Class = TypeVar("_Class", bound=type)
_HEADING = "\n\nParameters\n----------\n"
_own_entries: dict[type, str] = {}


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def declares_options(cls: _Class) -> _Class:
    """Make a class's fields its keyword arguments, and add the inherited ones to its help.

    The docstring must end with its Parameters section. Checks go in ``__post_init__``.
    """
    summary, _, _own_entries[cls] = inspect.cleandoc(cls.__doc__ or "").partition(_HEADING)
    entries = filter(None, map(_own_entries.get, cls.__mro__))
    cls.__doc__ = summary + _HEADING + "\n".join(entries)
    dataclass(kw_only=True, eq=False, repr=False)(cls)
    return cls
