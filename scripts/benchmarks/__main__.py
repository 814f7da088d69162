"""Run a benchmark. With no name, run those of time and memory (about 25 minutes).

Keep the machine quiet while they run. Several of them may be named at once.
"""

import importlib

import click

from benchmarks import (
    budget,
    coarse,
    correlated_residuals,
    counts,
    false_alarms,
    hyperparameters,
    noise,
    stated_errors,
)
from benchmarks.evidence import calibration
from benchmarks.facies import command as facies
from benchmarks.informed import busy, measure
from benchmarks.paper import reproduce
from benchmarks.realisations import command as realisations
from benchmarks.reuse import command as reuse

#: The module in `speed` and the help of each. They are imported late, as some need emcee.
SPEED = {
    "overhead": ("overhead", "The sampler's own time for each solver call."),
    "growth": ("growth", "Time and memory as a run grows."),
    "scaling": ("scaling", "How busy the ranks are."),
    "fields": ("fields", "The time and memory of large fields."),
    "large-grid": ("large_grid", "The sampler's CPU and memory on 100,000 cells, in 400 calls."),
    "command": ("command_solver", "What CommandSolver adds to a program's time."),
}


def measure_speed(*names: str) -> None:
    for name in names:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.speed.{SPEED[name][0]}").main()


def speed_command(name: str) -> click.Command:
    @click.command(name, help=SPEED[name][1])
    @click.argument("others", nargs=-1, type=click.Choice(list(SPEED)), metavar="[NAME]...")
    def command(others: tuple[str, ...]) -> None:
        measure_speed(name, *others)

    return command


@click.group(
    help=__doc__,
    commands=[
        *map(speed_command, SPEED),
        measure.main,
        busy.main,
        calibration.main,
        reproduce.main,
        false_alarms.main,
        correlated_residuals.main,
        noise.main,
        counts.main,
        budget.main,
        realisations.main,
        facies.main,
        reuse.main,
        stated_errors.main,
        coarse.main,
        hyperparameters.main,
    ],
    invoke_without_command=True,
    subcommand_metavar="[NAME] [OPTIONS]",
    options_metavar="",
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.pass_context
def main(context: click.Context) -> None:
    if context.invoked_subcommand is None:
        measure_speed(*SPEED)


if __name__ == "__main__":
    main(prog_name="scripts/benchmark")
