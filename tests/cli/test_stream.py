"""`torchdiva stream`, through real pipes and in this process."""

import io
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile
import torch

from tests.support.recordings import RATE, mixture, save, speech
from torchdiva import FrontEnd, StreamingFrontEnd
from torchdiva.cli import main
from torchdiva.piping import job, pcm, rehearsal

SAMPLES = mixture(2.0)
DATA = (SAMPLES * 2**15).astype("<i2").tobytes()
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")


def expected(samples, **options):
    stream = StreamingFrontEnd.pretrained(**options)
    return torch.cat([stream(torch.tensor(samples.T).float()), stream.flush()], -1)[0].numpy()


def assert_holds(data, voice, encoding="pcm16"):
    found = pcm.decode(data, encoding, 1)[0]
    assert found.shape == voice.shape
    assert np.linalg.norm(found - voice) < 0.01 * np.linalg.norm(voice)


@contextmanager
def started():
    command = [sys.executable, "-m", "torchdiva", "stream", "--input-channels", "3"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    # A shell's background job ignores Ctrl-C, and the command would inherit that from the tests.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(command, bufsize=0, **pipes)
    finally:
        signal.signal(signal.SIGINT, before)
    with process:
        try:
            yield process
        finally:
            process.kill()


def wait_until_ready(process):
    assert any(line.startswith(b"Ready") for line in process.stderr)


def read_exactly(pipe, count):
    data = b""
    while len(data) < count and (more := pipe.read(count - len(data))):
        data += more
    return data


def test_a_recorder_that_starts_at_once_and_writes_parts_of_samples():
    with started() as process, ThreadPoolExecutor() as pool:
        # All but the latency comes out while the input is still open.
        early = pool.submit(read_exactly, process.stdout, 2 * round(1.75 * RATE))
        for start in range(0, len(DATA), 1921):
            process.stdin.write(DATA[start : start + 1921])
            time.sleep(0.02)
        wait_until_ready(process)
        first = early.result(timeout=300)
        rest, messages = process.communicate(timeout=300)
    assert (process.returncode, messages) == (0, b"")
    assert_holds(first + rest, expected(SAMPLES))


@on_posix
@pytest.mark.wide
@pytest.mark.parametrize("ending", ["closed pipe", "interrupt"])
def test_it_leaves_quietly(ending):
    with started() as process:
        wait_until_ready(process)
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(DATA[: 6 * RATE // 2])
        assert process.wait(timeout=300) == (130 if ending == "interrupt" else 0)
        assert process.stderr.read() == b""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """From the flags and the input to the status, the output and the messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        rehearsal, "_troubled_sound", lambda rate, m, p: torch.rand(m + p, 10 + rate // 4)
    )
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)

    def run(line, data=DATA):
        (tmp_path / "in.raw").write_bytes(data)
        with (
            (tmp_path / "in.raw").open("rb") as source,
            (tmp_path / "out.raw").open("wb") as sink,
            monkeypatch.context() as patch,
        ):
            patch.setattr(sys, "stdin", source)
            patch.setattr(sys, "stdout", sink)
            try:
                status = main(["stream", *line.split()])
            except SystemExit as stop:
                status = stop.code
        return status, (tmp_path / "out.raw").read_bytes(), capsys.readouterr().err

    return run


def test_channels_a_loopback_and_other_encodings(run):
    played = 0.02 * speech()[-len(SAMPLES) :, None]
    both = np.hstack([played, 0 * played, SAMPLES + 2 * np.roll(played, 50)])
    flags = (
        "--input-channels 5 --channels 2-4 --loopback 0 --ref-channel 3 --keep all --latency 0.3"
    )
    data = both.astype("<f4").tobytes()
    status, output, messages = run(f"{flags} --input-encoding float32 --encoding pcm24 -q", data)
    assert (status, messages) == (0, "")
    options = {"loopback": [3], "ref_channel": 1, "keep": "all", "latency": 0.3}
    assert_holds(output, expected(both[:, [2, 3, 4, 0]], **options), "pcm24")


def test_a_clip_a_model_and_another_rate(run, tmp_path):
    save(tmp_path / "clip.wav", SAMPLES[:RATE], 32000)
    FrontEnd.pretrained(dereverberate=True).save("model.pt")
    status, output, _ = run("--input-channels 3 --rate 32000 --enroll clip.wav --model model.pt")
    assert status == 0
    clip = torch.tensor(SAMPLES[:RATE].T).float()
    assert_holds(output, expected(SAMPLES, sample_rate=32000, enrollment=clip))


@pytest.mark.parametrize(
    ("size", "message"),
    [(0, "was empty"), (6005, "ended 5 bytes into a sample of 6"), (3, "3 bytes")],
)
def test_an_input_that_ends_too_soon(run, size, message):
    status, output, messages = run("--input-channels 3", DATA[:size])
    assert (status, len(output)) == (0, 2 * (size // 6))
    assert message in messages


def test_clipping_and_falling_behind_are_warned_of(run, monkeypatch):
    monkeypatch.setattr(job.Lag, "deserves_warning", lambda _, waiting, **__: not waiting)
    data = (1e3 * SAMPLES[:RATE]).astype("<f4").tobytes()
    _, _, messages = run("--input-channels 3 --input-encoding float32", data)
    assert "samples clipped" in messages
    assert "behind real time" in messages


def test_a_wav_header_is_named(run):
    file = io.BytesIO()
    soundfile.write(file, SAMPLES, 8000, format="WAV")
    status, output, messages = run("--input-channels 3", file.getvalue())
    assert (status, output) == (1, b"")
    assert "3 channels of 16 bits at 8000 Hz" in messages


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "--input-channels"),
        ("--input-channels 0", "from 1 to"),
        ("--input-channels 100", "pick some with --channels"),
        ("--input-channels 3 --loopback 3", "from 0 to 2, found 3"),
        ("--input-channels 3 --ref-channel 7", "from 0 to 2, found 7"),
        ("--input-channels 2 --loopback 0,1", "a microphone besides"),
        ("--input-channels 3 --latency 0", "a latency from"),
        ("--input-channels 3 --model missing.pt", "missing.pt"),
        ("--input-channels 3 --enroll clip.wav --keep all", "no --keep all with --enroll"),
        ("--input-channels 4 --enroll clip.wav", "the enrolment clip has 3"),
    ],
)
def test_wrong_flags(run, tmp_path, line, message):
    save(tmp_path / "clip.wav")
    status, output, messages = run(line)
    assert status in (1, 2)
    assert not output
    assert message in messages
    assert messages.count("\n") == 1


@on_posix
@pytest.mark.parametrize(("name", "side"), [("stdin", "input"), ("stdout", "output")])
def test_a_terminal_is_refused(name, side, monkeypatch, capsys):
    leader, follower = os.openpty()
    with (
        os.fdopen(leader, "rb"),
        os.fdopen(follower, "rb") as terminal,
        monkeypatch.context() as patch,
    ):
        patch.setattr(sys, name, terminal)
        with pytest.raises(SystemExit, match="2"):
            main(["stream", "--input-channels", "3"])
    assert f"on standard {side}" in capsys.readouterr().err
