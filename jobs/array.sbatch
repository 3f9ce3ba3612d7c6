#!/bin/bash
# One job for each value of a key. Give one index for each value:
#   sbatch --array=0-2 jobs/array.sbatch PROBLEM cost.gamma 0.1 1 10
# Submitting it again skips the finished runs and resumes the others.
# ---- What differs by site --------------------------------------------------------------
#SBATCH --job-name=mfpetsc
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
##SBATCH --account=YOUR_ACCOUNT
##SBATCH --partition=YOUR_PARTITION
# module load openmpi petsc slepc
python=${MFPETSC_PYTHON:-.venv/bin/python}
read -ra launch <<<"${MFPETSC_LAUNCH:-mpiexec}"
# ----------------------------------------------------------------------------------------

problem=${1:?give PROBLEM KEY VALUE...} key=${2:?give PROBLEM KEY VALUE...}
values=("${@:3}")
index=${SLURM_ARRAY_TASK_ID:?submit this with --array}
value=${values[index]:?there are more array indices than values}
out="results/$(basename -- "$problem" .toml)-array/$index"
exec "${launch[@]}" "$python" -m mfpetsc run "$problem" --set "$key=$value" --out "$out" --resume
