"""The tables of all results in an output folder."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks import stated_errors
from benchmarks.informed.runs import Result
from benchmarks.realisations import freyberg
from benchmarks.realisations.cases import CASES, LINEAR, NONLINEAR
from benchmarks.tabulating import (
    best_peer,
    number,
    peers_in,
    results_in,
    sources,
    spread,
    spread_of,
    table,
    values_of,
)

# Each column's measure, with its heading and its digits.
_LINEAR = {
    "misfit": ("misfit", 3),
    "output": ("outputs off", 2),
    "output_width": ("their width", 3),
    "narrowest": ("least", 3),
    "widest": ("most", 3),
    "mean": ("parameters off", 2),
    "informed_mean": ("informed ones", 2),
}
_NONLINEAR = {"misfit": ("misfit", 3), "z": ("z", 3)}
_FACTS = {
    "draws": "draws",
    "megabytes": "file, MB",
    "seconds": "seconds",
    "pause": "longest pause, s",
    "gigabytes": "peak, GB",
    "stated_mean": "stated: mean",
    "stated_sd": "sd",
    "stated_output": "outputs",
}


def report(output: Path) -> Iterator[str]:
    """Yield the tables; an empty one has no text."""
    yield _freyberg(output / freyberg.NAME)
    yield _beside_es_mda(output, LINEAR, _LINEAR, best_by="mean")
    yield _beside_es_mda(output, NONLINEAR, _NONLINEAR, best_by="misfit")
    budgets = [(freyberg.NAME, calls) for calls in (freyberg.CALLS, freyberg.REFERENCE_CALLS)]
    rows = []
    for name, calls in [*budgets, *((name, case.calls) for name, case in CASES.items())]:
        if ours := results_in(output / name / str(calls), "informed"):
            rows.append([name, f"{calls:,}", sources(ours), *(spread(ours, k) for k in _FACTS)])
    yield table(["problem", "calls", "source", *_FACTS.values()], rows)
    yield stated_errors.report([output])


def _beside_es_mda(
    output: Path, names: Iterable[str], columns: dict[str, tuple[str, int]], best_by: str
) -> str:
    rows = []
    for name in names:
        folder = output / name / str(CASES[name].calls)
        size, peer = best_peer(peers_in(folder), best_by)
        methods = {"informed": results_in(folder, "informed"), f"ES-MDA, {size} members": peer}
        for method, results in methods.items():
            cells = [spread(results, key, digits) for key, (_, digits) in columns.items()]
            rows += [[name, method, *cells]] if results else []
    return table(["problem", "method", *(heading for heading, _ in columns.values())], rows)


def _freyberg(folder: Path) -> str:
    """Once the long run is there, the other runs have their sds as multiples of its own."""
    long_run = results_in(folder / str(freyberg.REFERENCE_CALLS), "informed")
    rows = []
    for calls in (freyberg.CALLS, freyberg.REFERENCE_CALLS):
        if ours := results_in(folder / str(calls), "informed"):
            reference = long_run[0] if long_run and calls == freyberg.CALLS else None
            sds = [_sds(ours, f"sd_{name}", reference) for name in freyberg.FORECASTS]
            confirmed = f"{sum(values_of(ours, 'confirmed'))} of {len(ours)}"
            read = ", ".join(f"{k} ({n})" for k, n in Counter(values_of(ours, "pyemu")).items())
            rows.append([f"{calls:,}", spread(ours, "phi"), *sds, confirmed, read])
    forecasts = [f"sd of `{name}`" for name in freyberg.FORECASTS]
    return table(["Freyberg: calls", "phi", *forecasts, "the solver's predictions", "pyemu"], rows)


def _sds(results: list[Result], key: str, reference: Result | None) -> str:
    if reference is None:
        return spread(results, key, 3)
    ratios = [sd / reference[key] for sd in values_of(results, key)]
    return f"{spread_of(ratios, 3)} of {number(reference[key], 3)}"
