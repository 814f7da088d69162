"""The optional columns of version 2 that PEST++ reads, and that an import cannot follow.

PEST++ drops every column that neither this module nor the readers of the tables name.
"""

from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.findings import Findings, some

#: Each with the values, besides none, that turn it off.
_OF_ANY_TABLE = {"cycle": ("-1", "-1.0"), "state_par_link": ()}
_OF_WEIGHTED_DATA = {"drop_violations": ("false",), "link_to": ()}


def check_columns(case: ControlFile, findings: Findings) -> None:
    """Refuse those that are in use."""
    files = [(row.text("pest_file"), row) for row in (*case.inputs, *case.outputs)]
    every = [*case.parameters.items(), *case.observations.items(), *files]
    weighted = [(name, row) for name, row in case.observations.items() if row.number("weight")]
    for columns, rows in ((_OF_ANY_TABLE, every), (_OF_WEIGHTED_DATA, weighted)):
        for column, off in columns.items():
            filled = {name: row.name(column) for name, row in rows if row.has(column)}
            if used := [name for name, cell in filled.items() if cell not in off]:
                findings.unsupported(
                    column, f"The column {column} of {some(used)} is not supported."
                )
            elif filled:
                findings.leaves_out(column, "It has no effect.")
