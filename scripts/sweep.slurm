#!/bin/bash
# A sweep over several nodes:  sbatch scripts/sweep.slurm study.toml results
# The folder must be on a file system that all nodes share. A job that is requeued, or submitted again, resumes.
# For CPU nodes, drop --gpus-per-node, set --ntasks-per-node=1, and give the task every core with --cpus-per-task.
#SBATCH --job-name=jaxcensor-sweep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@60
#SBATCH --requeue
set -euo pipefail

study=${1:?give a study file}
folder=${2:?give a folder for the results}

# JAX finds the other tasks from SLURM's environment, and gives each task one GPU: so ask for a task for each GPU.
# Some versions of srun do not inherit --cpus-per-task. Add --bind to keep process 0 off the other interfaces.
srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" jaxcensor sweep "$study" --out "$folder" --distributed
