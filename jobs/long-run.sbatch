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
# An interrupted run leaves a converged result as it is. Then only the checkpoint shows how far it has come.
report() {
    "$python" - "$out" <<'PYTHON'
import json, pathlib, sys
folder = pathlib.Path(sys.argv[1])
summary = json.loads((folder / "summary.json").read_text()) if (folder / "summary.json").exists() else {}
if summary.get("status") != "converged":
    print("moved" if summary.get("made_progress") else "stuck")
elif (folder / "checkpoint.h5").exists():
    import h5py
    progress = json.loads(h5py.File(folder / "checkpoint.h5")["solver/notes"][:].tobytes())["progress"]
    print(progress["iterations"], sorted(progress.get("readings", ())))
PYTHON
}
before=$(report)
made_progress() {
    after=$(report)
    [[ $after == moved || ($after != stuck && $after != "$before") ]]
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
