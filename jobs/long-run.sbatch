#!/bin/bash
# A run longer than the time limit:  sbatch jobs/long-run.sbatch PROBLEM [options of run]
# On SLURM's signal it saves itself and goes back in the queue. Leave time after the signal for a
# checkpoint, three sweeps and the result, and ask for a --time well above that of --signal.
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

# The folder of the result: that of --out, or else the default one.
out=results/$(basename "${1:-sznajd}" .toml) previous=
for word in "$@"; do
    [[ $previous == --out ]] && out=$word
    [[ $word == --out=* ]] && out=${word#--out=}
    previous=$word
done
made_progress() {
    "$python" -c 'import json, sys; sys.exit(not json.load(open(sys.argv[1])).get("made_progress", True))' "$out/summary.json"
}

signalled=0
trap 'signalled=1; kill -USR1 "$launcher"' USR1
"${launch[@]}" "$python" -m mfpetsc run --resume "$@" --out "$out" &
launcher=$!

# A signal ends the first wait early; the second gives the launcher's own status.
wait "$launcher"
status=$?
if ((signalled)); then
    wait "$launcher"
    status=$?
    # Status 3 without the signal is a stall or the iteration limit, which another job would not mend.
    if ((status != 0)) && { ((status != 3)) || ! made_progress; }; then
        echo "This round saved no progress, so it is not requeued. Raise --time, or lower the seconds of --signal." >&2
    elif ((status == 3)); then
        echo "Saved on SLURM's signal. Going back in the queue."
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
