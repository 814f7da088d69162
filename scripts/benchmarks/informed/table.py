"""The results on disk, as the tables of docs/informed.md."""

import json
from pathlib import Path

import numpy as np

from benchmarks.informed.cases import CASES
from benchmarks.informed.samplers import PEERS, Result

ESS = 1000


def report(output: Path) -> str:
    """Return both tables, in Markdown."""
    times = [["problem", "informed", *PEERS]]
    costs = [
        [
            "problem",
            "seeds",
            "IAT",
            "warm-up calls",
            f"all calls to an ESS of {ESS:,}",
            "worst error",
            "checks past 3",
            "warned",
        ]
    ]
    for name in CASES:
        runs = [_read(path) for path in sorted((output / name).glob("informed-*.json"))]
        if not runs:
            continue
        iats, warmups = (np.array([run[key] for run in runs]) for key in ("iat", "warmup_calls"))
        errors = np.abs([error for run in runs for error in run["errors"].values()])
        accuracy = ["", ""]
        if errors.size:
            accuracy = [f"{errors.max():.1f}", f"{(errors > 3).sum()} of {errors.size}"]
        warned = sum(bool(run["fit"]["warnings"]) for run in runs)
        figures = [_spread(iats), _rounded(np.median(warmups)), _spread(warmups + ESS * iats)]
        costs.append([name, str(len(runs)), *figures, *accuracy, str(warned)])
        peers = [_peer(output / name / f"{peer}.json") for peer in PEERS]
        times.append([name, _rounded(np.median(iats)), *peers])
    return f"{_markdown(costs)}\n\n{_markdown(times)}\n"


def _read(path: Path) -> Result:
    return json.loads(path.read_text(encoding="utf-8"))


def _peer(path: Path) -> str:
    if not path.exists():
        return ""
    result = _read(path)
    return ("" if result["resolved"] else "> ") + _rounded(result["iat"])


def _rounded(value: float) -> str:
    return f"{value:.1f}" if value < 10 else f"{float(f'{value:.2g}'):,.0f}"


def _spread(values: np.ndarray) -> str:
    return f"{_rounded(np.median(values))} ({_rounded(values.min())} to {_rounded(values.max())})"


def _markdown(rows: list[list[str]]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
