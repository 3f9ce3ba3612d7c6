#!/bin/bash
# A run longer than the time limit:  sbatch jobs/long-run.sbatch PROBLEM [options of run]
# On SLURM's signal it saves itself and goes back in the queue. Leave time after the signal for a
# checkpoint, three sweeps and the result.
# ---- What differs by site --------------------------------------------------------------
#SBATCH --job-name=mfpetsc
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
##SBATCH --account=YOUR_ACCOUNT
##SBATCH --partition=YOUR_PARTITION
# module load openmpi petsc slepc
python=${MFPETSC_PYTHON:-.venv/bin/python}
read -ra launch <<<"${MFPETSC_LAUNCH:-mpiexec}"
# ----------------------------------------------------------------------------------------

signalled=0
trap 'signalled=1; kill -USR1 "$launcher"' USR1
"${launch[@]}" "$python" -m mfpetsc run --resume "$@" &
launcher=$!

# A signal ends the first wait early; the second gives the launcher's own status.
wait "$launcher"
status=$?
if ((signalled)); then
    wait "$launcher"
    status=$?
    # Status 3 without the signal is a stall or the iteration limit, which another job would not mend.
    if ((status > 2)); then
        echo "Saved on SLURM's signal. Going back in the queue."
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
