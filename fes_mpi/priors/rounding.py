"""Make computed values fit to be compared between machines, as a resume does."""

from typing import Any

import numpy as np


def rounded_for_definition(values: Any) -> Any:
    """Round a callable's values for a definition, since the last bits differ between CPUs."""
    mantissa, exponent = np.frexp(np.asarray(values, dtype=float))
    return np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
