"""One MPI job of scaling.py: the seconds that a tenth of the advection example's run takes."""

import sys
import time

import fes_mpi as fes
from fes_mpi.examples import advection
from fes_mpi.parallel import world

OPTIONS = {"walkers": 100, "modes": 10, "thin": 20, "field_thin": 10, "seed": 1}


def main(folder: str) -> None:
    problem, team = advection.problem(), world()
    team.barrier()
    begun = time.perf_counter()
    fes.sample(problem, folder, warmup=200, iterations=3000, progress=False, **OPTIONS)
    if team.is_root:
        print(time.perf_counter() - begun)


if __name__ == "__main__":
    main(sys.argv[1])
