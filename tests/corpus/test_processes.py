import itertools
import os
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.support.processes import run_together, srun_on_two_nodes, torchrun
from tests.support.recordings import (
    RATE,
    assert_extracted_from,
    load,
    save,
    save_corpus,
    statuses,
    visible_files,
)
from torchdiva.corpus import CorpusError, extract, read_reports
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.tasks import Task, share_of
from torchdiva.corpus.reading import Layout
from torchdiva.corpus.running import processes


@pytest.mark.parametrize(
    ("environments", "flags"),
    [
        pytest.param([{}], ["--devices", "2"], id="lightning"),
        pytest.param([torchrun("0"), torchrun("1")], [], id="torchrun"),
        pytest.param([srun_on_two_nodes("0"), srun_on_two_nodes("1")], [], id="srun"),
    ],
)
@pytest.mark.wide
def test_two_processes_do_each_recording_once(corpus, out, environments, flags):
    save_corpus(corpus, 4)
    # A dead channel makes a recording announce itself each time that it is extracted.
    for path in corpus.iterdir():
        save(path, load(path) * [1, 1, 0])
    save(corpus / "nan.wav", np.full((100, 3), np.nan), subtype="FLOAT")
    (corpus / "wav.scp").write_text("".join(f"{p.stem} {p}\n" for p in corpus.glob("*.wav")))
    codes, output = run_together(environments, corpus / "wav.scp", "-o", out, *flags)
    names = [f"r{n}" for n in range(4)]
    assert codes == {1}, output
    assert "Traceback" not in output
    for phrase in ["in 2 processes", "error: nan: ", *(f"{name}: no signal" for name in names)]:
        assert output.count(phrase) == 1, output
    assert statuses(read_reports(out)) == {"nan": "failed", **dict.fromkeys(names, "done")}
    lists = "report.jsonl", "wav.scp"
    assert visible_files(out) == [".lists.json", *(f"{name}.wav" for name in names), *lists]
    assert (out / "wav.scp").read_text().split()[::2] == names
    for name in names:
        assert_extracted_from(out / f"{name}.wav", load(corpus / f"{name}.wav"))


@pytest.mark.parametrize(("count", "world_size"), [(0, 2), (1, 4), (7, 2), (10, 3)])
def test_shares_hold_every_task_once(count, world_size):
    layout = Layout(RATE, 3, (0, 1), 0, RATE)
    tasks = [Task(InputRecording(str(n)), layout, [range(1 + n % 3)], 0) for n in range(count)]
    shares = [share_of(tasks, rank, world_size) for rank in range(world_size)]
    assert sorted(itertools.chain(*shares), key=tasks.index) == tasks
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_flags_that_contradict_the_launcher_are_refused(corpus, out, monkeypatch):
    for name, value in torchrun("0").items():
        monkeypatch.setenv(name, value)
    with pytest.raises(CorpusError, match="torchrun started 2 processes"):
        extract(corpus, out, devices=3)


def test_a_slurm_batch_script_without_srun_runs_one_process(corpus, out, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert statuses(extract(save(corpus / "a.wav"), out)) == {"a": "done"}


@pytest.mark.parametrize(
    "shell", [{"SLURM_JOB_NAME": "bash"}, {"SLURM_JOB_NAME": "mine", "SLURM_PTY_PORT": "1"}]
)
def test_an_interactive_slurm_shell_runs_one_process(monkeypatch, shell):
    for name, value in ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4"} | shell).items():
        monkeypatch.setenv(name, value)
    assert processes._outside_launcher() is None
    monkeypatch.setenv("SLURM_TASK_PID", str(os.getpid()))  # As for srun typed in that shell.
    assert processes._outside_launcher().devices == 4


def test_srun_may_show_each_process_only_its_own_gpu(monkeypatch):
    def make_fabric(accelerator, launcher):
        ranks = {"local_rank": 3, "global_rank": 3, "world_size": launcher.devices}
        fabric = SimpleNamespace(device=torch.device(accelerator), **ranks)
        fabric.launch = lambda function: function(fabric)
        return fabric

    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
    monkeypatch.setattr(processes, "_make_fabric", make_fabric)
    found = processes.launch(lambda process: (process.device, process.rank), "auto", None, None)
    assert found == (torch.device("cuda", 0), 3)
