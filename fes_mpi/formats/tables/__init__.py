"""The reader of text tables: `lines`, then `delimiters`, `headers` and `cells`.

It has an entry point for each of two policies. A data file is typed or exported by a person and
read once, so its layout is judged as a whole and whatever has two readings is refused. A solver's
output is read after every call and its lines need not be alike, so each is taken as it comes.
"""

from fes_mpi.formats.tables.data import read_data_table
from fes_mpi.formats.tables.output import read_output_table

__all__ = ["read_data_table", "read_output_table"]
