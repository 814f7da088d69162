"""Print the scalars of a run of an example beside their exact posterior."""

import click
import numpy as np

import fes_mpi as fes
from fes_mpi.analysis.autocorrelation import integrated_time, standard_error
from fes_mpi.examples import advection, langevin

EXAMPLES = {"advection": (advection, "rho0"), "langevin": (langevin, "W")}
LEVELS = [0.05, 0.5, 0.95]


def row(label: str, cells: list) -> str:
    texts = [cell if isinstance(cell, str) else f"{cell:.4f}" for cell in cells]
    return f"{label:<20}" + "".join(f"{text:>10}" for text in texts)


def agreement(name: str, draws: np.ndarray, exact_mean: float) -> str:
    distance = abs(draws.mean() - exact_mean) / standard_error(draws)
    text = f"The mean of {name} is {distance:.1f} Monte Carlo errors from the exact one."
    if not integrated_time(draws).reliable:
        text += "\nThat error is rough: the run is too short for `fes-mpi summary` to quote one."
    return text


@click.command(help=__doc__)
@click.argument("example", type=click.Choice(list(EXAMPLES)))
@click.argument("folder", type=click.Path(exists=True, file_okay=False))
def main(example: str, folder: str) -> None:
    module, field = EXAMPLES[example]
    try:
        run = fes.open_run(folder)
        if field not in run.stored.fields or not len(run.log_likelihood()):
            raise fes.InputError(f"{folder} holds no draws of the {example} example.")
        exact = module.exact_posterior(run.stored.data, points=run.stored.fields[field][0])
    except fes.FesError as error:
        raise click.ClickException(str(error)) from error
    print(row("", ["mean", "MC error", "sd", "5%", "50%", "95%"]))
    for name in run.stored.scalars:
        draws = run.draws(name)
        sampled = [draws.mean(), standard_error(draws), draws.std(), *np.quantile(draws, LEVELS)]
        known = [exact.mean(name), "", exact.sd(name), *exact.quantiles(name, LEVELS)]
        print(row(f"{name}, sampled", sampled))
        print(row(f"{name}, exact", known))
    for name in run.stored.scalars:
        print(f"\n{agreement(name, run.draws(name), exact.mean(name))}")


if __name__ == "__main__":
    main()
