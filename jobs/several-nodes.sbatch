#!/bin/bash
# One run on several nodes:  sbatch jobs/several-nodes.sbatch PROBLEM [options of run]
# The problem, the Python environment and the output folder must be on a shared file system.
# ---- What differs by site --------------------------------------------------------------
#SBATCH --job-name=mfpetsc
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
##SBATCH --account=YOUR_ACCOUNT
##SBATCH --partition=YOUR_PARTITION
# module load openmpi petsc slepc
python=${MFPETSC_PYTHON:-.venv/bin/python}
read -ra launch <<<"${MFPETSC_LAUNCH:-srun --mpi=pmix}"    # 'srun --mpi=list' shows what the site offers.
# ----------------------------------------------------------------------------------------

# A launcher that does not fit the MPI is found here, in seconds.
"${launch[@]}" "$python" -m mfpetsc doctor || exit
exec "${launch[@]}" "$python" -m mfpetsc run "$@"
