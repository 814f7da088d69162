"""Small PEST cases as people type them, and what their import gives."""

import shutil

import numpy as np

from fes_mpi.config import load_config
from support.project import invoke

PARAMETERS = "parnme,partrans,parchglim,parval1,parlbnd,parubnd,pargp,scale,offset,dercom"
OBSERVATIONS = "obsnme,obsval,weight,obgnme"


def parameter(name, transform="none", value=1, group="g"):
    """A row whose bounds give an sd of 5, or of 1 in log10."""
    low, high = (0.01, 100) if transform == "log" else (-10, 10)
    return f"{name},{transform},relative,{value},{low},{high},{group},1,0,1"


class TypedCase:
    """Change the attributes, and then import. The first line of a table is its header."""

    def __init__(self, tmp_path):
        self.folder, self.new = tmp_path / "case", tmp_path / "new"
        self.parameters = [PARAMETERS, *map(parameter, "abc")]
        self.observations = [OBSERVATIONS, "h1,2,10,head", "h2,3,5,head"]
        self.options, self.equations, self.ties, self.files = [], [], [], {}
        self.version, self.mode, self.edit = 2, "estimation", lambda name, text: text

    def add_column(self, table, title, *cells):
        table[:] = [f"{row},{cell}" for row, cell in zip(table, [title, *cells], strict=True)]

    def imported(self, *arguments):
        shutil.rmtree(self.new, ignore_errors=True)
        cited, read = ([row.split(",")[0] for row in table[1:]] for table in self._tables())
        files = {
            "in.tpl": ["ptf ~", *(f"~{name:20}~" for name in cited)],
            "out.ins": ["pif ~", *(f"l1 !{name}!" for name in read)],
            **(self._version_1() if self.version == 1 else self._version_2()),
        }
        texts = {name: self.edit(name, "\n".join(lines) + "\n") for name, lines in files.items()}
        for name, content in (texts | self.files).items():
            (self.folder / name).parent.mkdir(exist_ok=True, parents=True)
            (self.folder / name).write_bytes(content.encode() if type(content) is str else content)
        return invoke("import", self.folder / "case.pst", self.new, *arguments)

    def refusal(self, *arguments):
        result = self.imported(*arguments)
        assert result.exit_code == 2, result.output
        return result.output

    def problem(self, *arguments):
        result = self.imported(*arguments)
        assert result.exit_code == 0, result.output
        self.said = " ".join(result.output.split())
        return load_config(self.new / "run.toml").problem

    def normal(self, *arguments):
        """The mean and the covariance of all parameters, if none is log-transformed."""
        prior = self.problem("--bounds=ignore", *arguments).space.priors["par"]
        values = prior.to_physical(np.vstack([np.zeros(prior.size), np.eye(prior.size)]))
        return values[0], (values[1:] - values[0]).T @ (values[1:] - values[0])

    def _tables(self):
        return self.parameters, self.observations

    def _version_1(self):
        parameters, data = ([row.replace(",", " ") for row in x[1:]] for x in self._tables())
        counts = f"{len(parameters)} {len(data)} 1 {len(self.equations)} 1"
        lines = [
            *("pcf", "* control data", f"restart {self.mode}", counts, "1 1 double point"),
            *("* parameter data", *parameters, *self.ties, "* observation data", *data),
            *("* model command line", "cp in.txt out.txt"),
            *("* model input/output", "in.tpl in.txt", "out.ins out.txt"),
            *("* prior information", *self.equations),
            *("++{}({})".format(*option.split(None, 1)) for option in self.options),
        ]
        return {"case.pst": lines}

    def _version_2(self):
        lines = [
            *("pcf version=2", "* control data keyword", f"pestmode {self.mode}", *self.options),
            *("* parameter data external", "par.csv", "* observation data external", "obs.csv"),
            *("* model command line", "cp in.txt out.txt"),
            *("* model input", "in.tpl in.txt", "* model output", "out.ins out.txt"),
            *("* prior information", *self.equations),
        ]
        return {"case.pst": lines, "par.csv": self.parameters, "obs.csv": self.observations}
