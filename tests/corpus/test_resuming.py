import errno
import os
import signal
import subprocess
import sys
import threading

import filelock
import numpy as np
import pytest

from tests.support.recordings import (
    assert_extracted_from,
    load,
    mixture,
    save,
    save_corpus,
    statuses,
    visible_files,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.corpus import CorpusError, Settings, extract, read_reports
from torchdiva.source_models import Neural


def stamps(folder):
    return {
        path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("*.wav")
    }


def test_a_second_run_does_only_what_is_missing(corpus, out, capsys):
    extract(save_corpus(corpus, 3), out)
    (out / "r1.wav").unlink()
    before = stamps(out)
    moved = corpus.rename(corpus.with_name("moved"))
    assert statuses(extract(moved, out)) == {"r0": "skipped", "r1": "done", "r2": "skipped"}
    assert before.items() < stamps(out).items()
    assert len((out / "report.jsonl").read_text().splitlines()) == 3
    assert capsys.readouterr().err == ""


def test_different_settings_are_pointed_out_and_applied_by_overwrite(corpus, out, capsys):
    extract(save(corpus / "a.wav"), out, settings=Settings(num_iterations=1))
    settings = Settings(num_iterations=4)
    assert statuses(extract(corpus, out, settings=settings)) == {"a": "skipped"}
    assert "(num_iterations was 1, now 4); --overwrite" in capsys.readouterr().err
    assert_extracted_from(out / "a.wav", mixture(), layer=FastDIVA(num_iterations=1))
    assert statuses(extract(corpus, out, settings=settings, overwrite=True)) == {"a": "done"}
    assert_extracted_from(out / "a.wav", mixture(), layer=FastDIVA(num_iterations=4))


@pytest.mark.parametrize("name", ["model", "mixing"])
def test_a_replaced_model_or_mixing_file_is_pointed_out(corpus, out, capsys, name):
    def run():
        return extract(save(corpus / "a.wav"), out, settings=Settings(**{name: path}))

    def replace_file(width):
        if name == "mixing":
            np.save(path, np.full((1, 1025, 3), width))
        else:
            FrontEnd(16000, FastDIVA(source_model=Neural(width=width))).save(path)

    path = corpus / "file.npy"
    replace_file(2)
    assert [run()[0].status for _ in range(2)] == ["done", "skipped"]
    assert capsys.readouterr().err == ""
    replace_file(3)
    run()
    assert f"the {name} file was another" in capsys.readouterr().err


def test_an_output_of_other_audio_is_neither_kept_nor_replaced_unasked(corpus, out):
    extract(save(corpus / "a.wav"), out)
    with pytest.raises(CorpusError, match="made from other audio"):
        extract(save(corpus / "a.wav", mixture(seed=1)), out)
    assert_extracted_from(out / "a.wav", mixture())


def test_somebody_elses_file_is_not_replaced_unasked(corpus, out):
    before = save(out / "a.wav").read_bytes()
    with pytest.raises(CorpusError, match="not written by torchdiva"):
        extract(save(corpus / "a.wav"), out)
    assert (out / "a.wav").read_bytes() == before


def test_a_torn_report_line_costs_one_recording(corpus, out):
    extract(save_corpus(corpus, 2), out)
    (out / "report.jsonl").write_bytes((out / "report.jsonl").read_bytes()[:-40])
    assert statuses(extract(corpus, out)) == {"r0": "skipped", "r1": "done"}
    assert statuses(read_reports(out)) == {"r0": "done", "r1": "done"}


def test_a_second_run_at_the_same_time_is_refused(corpus, out):
    with (
        filelock.FileLock(out / ".torchdiva.lock"),
        pytest.raises(CorpusError, match="another run"),
    ):
        extract(save(corpus / "a.wav"), out)


@pytest.mark.parametrize("window", [60, 1], ids=["batched", "windowed"])
def test_bad_files_are_named_and_the_rest_go_on(corpus, out, capsys, window):
    samples = mixture(2.0)
    for name in ("cut.wav", "cut too.flac"):
        path = save(corpus / name, samples)
        path.write_bytes(path.read_bytes()[:-9000])
    save(corpus / "good.wav", samples)
    save(corpus / "nan.wav", np.vstack([samples[1:], [0, np.nan, 0]]), subtype="FLOAT")
    save(corpus / "nothing.wav", samples[:0])
    (corpus / "noise.wav").write_bytes(b"RIFF" + bytes(range(256)))
    reports = extract(corpus, out, settings=Settings(window=window))
    causes = {"cut": "truncated", "cut too": "truncated", "nan": "non-finite"}
    causes |= {"nothing": "no samples", "noise": "decode"}
    lines = {line.split(": ")[1]: line for line in capsys.readouterr().err.splitlines()}
    assert {name: causes[name] in line for name, line in lines.items()} == dict.fromkeys(
        causes, True
    )
    assert statuses(reports) == {**dict.fromkeys(causes, "failed"), "good": "done"}
    assert visible_files(out) == ["good.wav", "report.jsonl"]


def test_a_failed_recording_is_tried_again(corpus, out):
    (corpus / "a.wav").write_bytes(b"")
    assert statuses(extract(corpus, out)) == {"a": "failed"}
    extract(save(corpus / "a.wav"), out)
    assert statuses(read_reports(out)) == {"a": "done"}


@pytest.mark.parametrize("window", [60, 1], ids=["batched", "windowed"])
@pytest.mark.sampled(1)
def test_a_full_disk_stops_the_run_and_loses_nothing(corpus, out, monkeypatch, window):
    sync, settings = os.fsync, Settings(window=window)

    def sync_while_there_is_room(descriptor):
        if len(list(out.glob("*.wav"))) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync_while_there_is_room)
        with pytest.raises(CorpusError, match=r"r1\.wav: No space left.*run again"):
            extract(save_corpus(corpus, 4, seconds=1.2), out, settings=settings)
    assert visible_files(out) == ["r2.wav", "r3.wav", "report.jsonl"]
    assert not [t for t in threading.enumerate() if t.name.startswith("torchdiva")]
    reports = extract(corpus, out, settings=settings)
    assert [report.status for report in reports] == ["done", "done", "skipped", "skipped"]


KILLED_WHILE_WRITING = """
import os, signal, sys, soundfile
from torchdiva.corpus import Settings, extract

write, calls = soundfile.SoundFile.write, []

def write_and_die(file, samples):
    calls.append(None)
    if len(calls) == 3:
        write(file, samples[:1000])
        os.kill(os.getpid(), signal.SIGKILL)
    write(file, samples)

soundfile.SoundFile.write = write_and_die
extract(*sys.argv[1:], settings=Settings(backend="plain"))
"""


@pytest.mark.wide
def test_a_killed_run_leaves_whole_outputs_and_resumes(corpus, out):
    command = [sys.executable, "-c", KILLED_WHILE_WRITING, save_corpus(corpus, 4), out]
    assert subprocess.run(command, timeout=300).returncode == -signal.SIGKILL
    assert sorted(stamps(out)) == ["r2.wav", "r3.wav"]
    assert len(list(out.glob(".*.partial"))) == 1
    reports = extract(corpus, out)
    assert [report.status for report in reports] == ["done", "done", "skipped", "skipped"]
    assert visible_files(out) == ["r0.wav", "r1.wav", "r2.wav", "r3.wav", "report.jsonl"]
    for path in corpus.iterdir():
        assert_extracted_from(out / path.name, load(path))
