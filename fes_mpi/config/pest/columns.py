"""The optional columns of version 2 that PEST++ reads, and that an import cannot follow.

PEST++ drops every column that neither this module nor the readers of the tables name.
"""

import difflib

from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.findings import Findings, some

#: Each with the values, besides none, that turn it off.
_OF_ANY_TABLE = {"cycle": ("-1", "-1.0"), "state_par_link": ()}
_OF_WEIGHTED_DATA = {"drop_violations": ("false",), "link_to": ()}
#: Those that are followed, and whose names are long enough for a slip to show.
_OFTEN_MISSPELT = ("standard_deviation", "less_than", "greater_than")


def check_columns(case: ControlFile, findings: Findings) -> None:
    """Refuse those that are in use, and misspelt ones."""
    for table in (case.parameters, case.observations):
        titles = {title for row in table.values() for title in row.cells}
        for meant in (column for column in _OFTEN_MISSPELT if column not in titles):
            for title in difflib.get_close_matches(meant, titles, cutoff=0.85):
                text = f"The column {title!r} is not read. Did you mean {meant!r}?"
                findings.unsupported(title.replace(" ", "-"), text)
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
