"""Running a command as several processes."""

import os
import socket
import subprocess
import sys

EXTRACT = ("extract", "--backend", "plain")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(rank):
    ranks = {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": "0"}
    return {"TORCHELASTIC_RUN_ID": "1", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", **ranks}


def srun_on_two_nodes(rank):
    sizes = ["SLURM_NTASKS", "SLURM_NNODES", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_NUM_NODES"]
    ranks = {"SLURM_PROCID": rank, "SLURM_NODEID": rank, "SLURM_LOCALID": "0"}
    return {**dict.fromkeys(sizes, "2"), **ranks}


def run_together(environments, *arguments, command=EXTRACT):
    """The exit statuses and joined output of one process per environment."""
    shared = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    started = [
        subprocess.Popen(
            [sys.executable, "-m", "torchdiva", *command, "--device", "cpu", *arguments],
            env={**shared, "OMP_NUM_THREADS": "1", **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for environment in environments
    ]
    try:
        output = "".join(process.communicate(timeout=300)[0] for process in started)
    finally:
        for process in started:
            process.kill()
    return {process.returncode for process in started}, output
