"""Running a command as several processes."""

import os
import socket
import subprocess
import sys

ARGUMENTS = ["-m", "torchdiva", "extract", "--device", "cpu", "--backend", "plain"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def run_together(environments, *arguments):
    """The exit statuses and joined output of one process per environment."""
    shared = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    started = [
        subprocess.Popen(
            [sys.executable, *ARGUMENTS, *arguments],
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
