#!/bin/bash
#SBATCH --job-name=fes-mpi
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A fes-mpi run whose solver is itself parallel. Each task is one rank, and its solver has the
# task's CPUs: as threads, or as processes with command = ["mpirun", "-n", "4", "./solver"].
# Prefer that to srun in the command, which uses up one of the job's steps with each call.
# Edit the task count, the time and the lines below, and submit it from the config's folder.
# Submitting it again continues the run. Exit codes: 0 finished, 75 stopped and resumable,
# 2 bad input, any other failed.

CONFIG=run.toml
OUTPUT=out                       # The run's folder; it replaces the config's output.
MAX_REQUEUES=${MAX_REQUEUES:-50} # How often the job may queue itself again; 0 for never.

# Make fes-mpi and your solver available here, unless they are when you submit. For example:
# module load openmpi && source ~/fes-env/bin/activate

export OMP_NUM_THREADS=1                      # For a threaded solver: $SLURM_CPUS_PER_TASK.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmix for Open MPI; pmi2 for MPICH and Intel MPI.
launch=(srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK")

# ---- Nothing to edit below. ----
trap '' USR1 # SLURM's warning, which `fes-mpi batch` passes on once it has started.
exec fes-mpi batch --output="$OUTPUT" --max-requeues="$MAX_REQUEUES" -- \
    "${launch[@]}" fes-mpi run --output="$OUTPUT" -- "$CONFIG"
