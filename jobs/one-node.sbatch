#!/bin/bash
# One run on one node:  sbatch jobs/one-node.sbatch PROBLEM [options of run]
# ---- What differs by site --------------------------------------------------------------
#SBATCH --job-name=mfpetsc
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
##SBATCH --account=YOUR_ACCOUNT
##SBATCH --partition=YOUR_PARTITION
# module load openmpi petsc slepc
python=${MFPETSC_PYTHON:-.venv/bin/python}
read -ra launch <<<"${MFPETSC_LAUNCH:-mpiexec}"
# ----------------------------------------------------------------------------------------

# Two minutes before the time limit, the launcher passes SLURM's signal on, and the run saves itself.
exec "${launch[@]}" "$python" -m mfpetsc run "$@"
