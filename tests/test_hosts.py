"""Ranks on two hosts, over TCP. The hosts are network namespaces, with their own memory and temporary folders."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from support import ENVIRONMENT, finish, sets, solve, summary, wait_for

import mfpetsc

ADDRESSES = ("10.77.0.1", "10.77.0.2")
CASE = {"domain.points": [31, 19], "time.steps": 8, "solver.tolerance": 1e-4, "solver.levels": 1}
AGENT = """#!/bin/sh
# Stands in for ssh: HOST COMMAND
host={prefix}${{1##*.}}
shift
exec ip netns exec "$host" unshare --mount --uts --ipc sh -c \
    'hostname "$0" && mount -t tmpfs none /dev/shm && mount -t tmpfs none "$TMPDIR" && eval "$*"' "$host" "$@"
"""


def ip(words):
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


def kill(host):
    for pid in ip(f"netns pids {host}").split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


@pytest.fixture
def hosts():
    prefix = f"mfpetsc{os.getpid()}-"
    names = [f"{prefix}1", f"{prefix}2"]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        pytest.skip("needs root, and ip of iproute2")
    try:
        ip(f"netns add {names[1]}")
        ip(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            for words in (f"addr add {address}/24 dev wire", "link set wire up", "link set lo up"):
                ip(f"-n {name} {words}")
        Path("private").mkdir()
        Path("agent").write_text(AGENT.format(prefix=prefix))
        Path("agent").chmod(0o755)
        yield names
    finally:
        for name in names:
            with suppress(subprocess.CalledProcessError):
                kill(name)
                ip(f"netns delete {name}")


def launch(counts, *words):
    agent, slots = Path("agent").absolute(), ",".join(f"{a}:{n}" for a, n in zip(ADDRESSES, counts, strict=True))
    settings = {"TMPDIR": Path("private").absolute(), "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_pml": "ob1"}
    settings |= {"OMPI_MCA_plm_rsh_agent": agent, "PRTE_MCA_plm_ssh_agent": agent}
    command = ["mpiexec", "--host", slots, "-n", str(sum(counts)), sys.executable, *map(str, words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([agent, ADDRESSES[0], shlex.join(command)], env=ENVIRONMENT | settings, text=True, **pipes)


@pytest.mark.exhaustive
def test_run_on_two_hosts_survives_the_loss_of_one_and_resumes_on_fewer_ranks(hosts):
    probe = "from mpi4py import MPI; w = MPI.COMM_WORLD; print(f'{w.size} {w.Split_type(MPI.COMM_TYPE_SHARED).size};')"
    assert finish(launch((1, 1), "-c", probe)).count("2 1") == 2
    words = ("-m", "mfpetsc", "run", "evacuation-2d", *sets(CASE | {"solver.distribute": "all"}), "--out", "out")
    process = launch((1, 2), *words, "--checkpoint-interval", 0, "--no-plots")
    wait_for(Path("out/checkpoint.h5").exists, process)
    kill(hosts[1])
    process.communicate(timeout=60)
    assert process.returncode and not Path("out/summary.json").exists()
    assert "Resuming" in finish(launch((1, 1), *words, "--resume", "--no-plots"))
    alone = solve("evacuation-2d", CASE)
    assert (summary("out")["status"], summary("out")["ranks_used"]) == ("converged", 2)
    assert summary("out")["cost"] == pytest.approx(alone.cost, rel=2e-4)
    assert mfpetsc.read("out").density == pytest.approx(alone.density, abs=0.02)
