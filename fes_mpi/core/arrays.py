"""Type names shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
NamedArrays: TypeAlias = dict[str, NDArray[Any]]

#: Physical values by name: a float or an array each, with a leading axis in a batch.
Parameters: TypeAlias = dict[str, Any]

#: What defines a prior or a likelihood; a resume is refused when an entry differs.
Definition: TypeAlias = dict[str, str | float | NDArray[Any]]
