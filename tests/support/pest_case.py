"""A PEST case that pyemu builds, whose model is linear in the logarithms of its parameters."""

import contextlib
import warnings

import numpy as np
import pyemu

from support.programs import shell_script

# The model gets log10 of ka, kb, kc and kz, and then rate and depth.
NAMES = ["ka", "kb", "kc", "kz", "rate", "depth"]
MODEL = {
    "h1": [1, 0.5, 0, 0, 1, 0],
    "h2": [0, 1, 0, 1, 0, 0.1],
    "flow": [0, 0, 1, 0, -1, 0],
    "future": [1, 1, 1, 0, 0.5, 0],
    "spare": [0, 0, 0, 0, 0, 1],
}
POINTS = {"ka": (0, 0), "kb": (60, 0), "kc": (0, 200)}


def build(folder):
    """Write the model's files, and return the `Pst`, to be changed and then saved."""
    (folder / "in").mkdir(parents=True)
    rows = [f"p{i} {x} {y} 1 ~{name:^24}~" for i, (name, (x, y)) in enumerate(POINTS.items())]
    (folder / "points.tpl").write_text("\n".join(["ptf ~", *rows]) + "\n")
    rows = [f"~{name:^24}~" for name in NAMES[3:]]
    (folder / "rest.tpl").write_text("\n".join(["ptf ~", *rows]) + "\n")
    (folder / "out.ins").write_text("pif ~\n" + "".join(f"l1 ~,~ !{name}!\n" for name in MODEL))
    sums = {n: "+".join(f"{a}*x[{i}]" for i, a in enumerate(row, 1)) for n, row in MODEL.items()}
    prints = "; ".join(f'printf "{name},%.12g\\n", {total}' for name, total in sums.items())
    program = f"{{x[NR] = NR <= 4 ? log($NF) / log(10) : $NF}} END {{{prints}}}"
    shell_script(folder / "model", f"exec awk '{program}' in/points.dat in/rest.dat > out.csv")
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        inputs = ["in\\points.dat", "in\\rest.dat"]
        pst = pyemu.Pst.from_io_files(["points.tpl", "rest.tpl"], inputs, "out.ins", "out.csv")
    pst.model_command = ["model"]
    columns = ["partrans", "parval1", "parlbnd", "parubnd"]
    table = pst.parameter_data
    table.loc[NAMES[:3], columns] = "log", 10.0, 0.1, 1000.0
    table.loc["kz", [*columns, "partied"]] = "tied", 1.0, 0.1, 10.0, "ka"
    table.loc["rate", [*columns, "scale", "offset"]] = "none", 1.0, 0.0, 4.0, -0.5, 1.0
    table.loc["depth", columns] = "fixed", 20.0, 1.0, 100.0
    data = pst.observation_data
    data["obsval"] = data.obsnme.map({"h1": 3.0, "h2": 2.5, "flow": 0.0}).fillna(0.0)
    data["weight"] = data.obsnme.map({"h1": 1.0, "h2": 1.25, "flow": 2.0}).fillna(0.0)
    data["obgnme"] = np.where(data.obsnme.str.startswith("h"), "head", "other")
    pst.pestpp_options["forecasts"] = "future"
    return pst


def save(pst, folder, version=1):
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        pst.write("case.pst", version=version)
    return folder / "case.pst"


def linear_map(names):
    """Return the matrix and the offset from log10 of ka, kb and kc, and rate, to some outputs."""
    seen = np.vstack([np.eye(4)[:3], [1, 0, 0, 0], [0, 0, 0, -0.5], np.zeros(4)])
    rows = np.array([MODEL[name] for name in names])
    return rows @ seen, rows @ [0, 0, 0, -1, 1, 20]


def updated(mean, covariance, matrix, values, sd):
    """Condition a normal on noisy linear data."""
    spread = matrix @ covariance @ matrix.T + np.diag(np.square(sd))
    gain = np.linalg.solve(spread, matrix @ covariance).T
    return mean + gain @ (values - matrix @ mean), covariance - gain @ matrix @ covariance
