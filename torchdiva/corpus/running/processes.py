"""Running a job in one process, or in several through Lightning Fabric."""

import os
import pickle
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch

from torchdiva._utils import options
from torchdiva.corpus.errors import CorpusError, describe_os_error, first_line

if TYPE_CHECKING:
    from lightning.fabric import Fabric

T = TypeVar("T")

# A process that has finished its share waits for the slowest one.
_PATIENCE = timedelta(days=7)


@dataclass(frozen=True)
class Process:
    """One of the processes of a run. When a step fails in one, it raises in all."""

    device: torch.device
    rank: int = 0
    world_size: int = 1
    fabric: "Fabric | None" = None

    @property
    def place(self) -> str:
        """Where the run works, in words."""
        several = f" in {self.world_size} processes" if self.world_size > 1 else ""
        return self.device.type + several

    def on_first(self, step: Callable[[], T]) -> T:
        """Run `step` in the first process, and return its result in all."""
        return self._share(_attempt(step) if self.rank == 0 else None, source=0)

    def on_each(self, step: Callable[[], T]) -> list[T]:
        """Run `step` in every process, and return all results in all."""
        outcome = _attempt(step)
        return [self._share(outcome, source) for source in range(self.world_size)]

    def _share(self, outcome: Any, source: int) -> Any:
        return _raising(self.fabric.broadcast(outcome, source) if self.fabric else outcome)


class _Launcher(NamedTuple):
    """Who starts the processes, and how many."""

    name: str
    devices: int
    num_nodes: int


def launch(
    job: Callable[[Process], T], device: str, devices: int | None, num_nodes: int | None
) -> T:
    """Run `job` in each process, and return its result, which must be the same in all."""
    device = choose_device(device).type
    launcher = _choose_launcher(devices, num_nodes)
    if launcher.devices * launcher.num_nodes == 1:
        return job(Process(torch.device(device)))
    # With --gpus-per-task, each process sees only its own GPU, and Fabric just passes messages.
    is_bound = device == "cuda" and launcher.devices > torch.cuda.device_count()
    if is_bound and launcher.name != "srun":
        raise CorpusError(f"asked for {launcher.devices} GPUs, found {torch.cuda.device_count()}")
    # Fabric returns a result through a pipe that it reads too late for one of this size.
    with tempfile.TemporaryDirectory(prefix="torchdiva-") as scratch:
        try:
            fabric = _make_fabric("cpu" if is_bound else device, launcher)
            fabric.launch(partial(_run_and_store, job, Path(scratch), is_bound))
        except torch.multiprocessing.ProcessExitedException as error:
            raise CorpusError(f"{first_line(error)}; run again to resume") from error
        return _raising(pickle.loads(next(Path(scratch).iterdir()).read_bytes()))


def choose_device(name: str) -> torch.device:
    options.check_choice("device", name)
    if name == "cuda" and not torch.cuda.is_available():
        raise CorpusError("no CUDA device is available; use --device cpu")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def _choose_launcher(devices: int | None, num_nodes: int | None) -> _Launcher:
    launcher = _outside_launcher()
    if launcher is None:
        return _Launcher("lightning", devices or 1, num_nodes or 1)
    if devices not in (None, launcher.devices) or num_nodes not in (None, launcher.num_nodes):
        raise CorpusError(
            f"{launcher.name} started {launcher.devices} processes on each of {launcher.num_nodes} "
            "node(s); leave out --devices and --num-nodes, or make them agree"
        )
    return launcher


def _outside_launcher() -> _Launcher | None:
    """torchrun or srun, if one of them started several processes of this run."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        name, total = "torchrun", int(os.environ["WORLD_SIZE"])
        num_nodes = total // int(os.environ["LOCAL_WORLD_SIZE"])
    elif _is_interactive():
        return None
    else:
        # SLURM_NTASKS is also set in a batch script, where nobody has started those tasks.
        name, total = "srun", int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
        num_nodes = int(os.environ.get("SLURM_STEP_NUM_NODES", 1))
    if total % num_nodes:
        raise CorpusError(f"{name} must start the same number of processes on every node")
    return _Launcher(name, total // num_nodes, num_nodes) if total > 1 else None


def _is_interactive() -> bool:
    """Whether the task that srun started is a shell, in which this was typed once."""
    is_shell = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    is_the_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return (is_shell or "SLURM_PTY_PORT" in os.environ) and not is_the_task


def _make_fabric(accelerator: str, launcher: _Launcher) -> "Fabric":
    from lightning.fabric import Fabric
    from lightning.fabric.plugins import environments
    from lightning.fabric.strategies import DDPStrategy

    if launcher.name == "srun":
        # Lightning insists on this count, which `srun --ntasks` only implies.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(launcher.devices))
    environment = {
        "lightning": environments.LightningEnvironment,
        "torchrun": environments.TorchElasticEnvironment,
        "srun": environments.SLURMEnvironment,
    }[launcher.name]()
    # Where Lightning starts the processes, "popen" would run the caller's whole script again.
    strategy = DDPStrategy(
        cluster_environment=environment,
        timeout=_PATIENCE,
        start_method="popen" if environment.creates_processes_externally else "spawn",
    )
    return Fabric(
        accelerator=accelerator,
        strategy=strategy,
        devices=launcher.devices,
        num_nodes=launcher.num_nodes,
    )


def _run_and_store(
    job: Callable[[Process], Any], scratch: Path, is_bound: bool, fabric: "Fabric"
) -> None:
    device = fabric.device
    if is_bound:
        device = torch.device("cuda", fabric.local_rank % torch.cuda.device_count())
    process = Process(device, fabric.global_rank, fabric.world_size, fabric)
    outcome = _attempt(lambda: job(process))
    (scratch / f"{process.rank}.pickle").write_bytes(pickle.dumps(outcome))
    torch.distributed.destroy_process_group()


def _raising(outcome: T | CorpusError) -> T:
    if isinstance(outcome, CorpusError):
        raise outcome
    return outcome


def _attempt(step: Callable[[], T]) -> T | CorpusError:
    try:
        return step()
    except CorpusError as error:
        return error
    except OSError as error:
        return CorpusError(describe_os_error(error))
