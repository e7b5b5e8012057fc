import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import soundfile
import torch

import torchdiva
from tests.support.recordings import (
    assert_extracted_from,
    load,
    mixture,
    save,
    save_channels,
    snr,
    speech,
    visible_files,
)
from torchdiva import FastDIVA, FrontEnd, source_models
from torchdiva.cli import main
from torchdiva.corpus import Settings
from torchdiva.corpus.reading import RecordingReader
from torchdiva.io.audio import resampling

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("in.wav"))


def run(line):
    try:
        return main(["extract", *line.split()])
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("command", ["extract", "transcribe"])
@pytest.mark.parametrize("line", ["in.wav -o -", "- -o out"])
def test_a_dash_is_sent_to_the_stream_command(command, line, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([command, *line.split()])
    assert "`torchdiva stream`" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.wav"]


def test_a_recording_becomes_the_talkers_voice_as_float_wav(tmp_path, capsys):
    samples = mixture(4.0)
    save(Path("in.wav"), samples)
    assert run("in.wav -o new/out.wav --device cpu") == 0
    assert visible_files(tmp_path) == ["in.wav", "new/out.wav"]
    assert soundfile.info("new/out.wav").subtype == "FLOAT"
    talker = speech()[: len(samples)] * 1000 / 2**15
    assert snr(talker, load("new/out.wav")) > snr(talker, samples[:, 0]) + 6
    printed = capsys.readouterr()
    assert "fused kernels" in printed.out
    assert printed.err == ""


@pytest.mark.parametrize(
    ("flags", "layer"),
    [
        ("--num-blocks 2 --num-iterations 3", FastDIVA(num_blocks=2, num_iterations=3)),
        ("--ref-channel 2 --backend plain", FastDIVA(ref_channel=2, backend="plain")),
        ("--hessian paper --scaling unit", FastDIVA(hessian="paper", scaling="unit")),
        ("--source-model laplace", FastDIVA(source_model=source_models.Laplace())),
        ("--no-refine", FastDIVA(refine=False)),
        ("--published --num-iterations 2", FastDIVA.published(num_iterations=2)),
    ],
)
@pytest.mark.sampled(2)
def test_flags_reach_the_layer(flags, layer, capsys):
    assert run(f"in.wav -o out.wav --device cpu {flags}") == 0
    assert_extracted_from("out.wav", mixture(), layer=layer)
    assert f"{layer.backend_for(torch.device('cpu'))} kernels" in capsys.readouterr().out


@pytest.mark.wide
def test_several_sources_go_beside_the_named_file(tmp_path):
    assert run("in.wav -o out.flac --num-sources 2 --scheme deflation --plot") == 0
    assert visible_files(tmp_path) == ["in.wav", "out.png", "out.source1.flac", "out.source2.flac"]
    assert_extracted_from("out.source1.flac", mixture(), layer=FastDIVA(2, scheme="deflation"))


def test_a_named_file_is_replaced_quietly(capsys):
    samples = mixture(num_channels=5)
    save_channels(Path(), "a.CH{}.wav", samples)
    assert run("in.wav -o out.wav -q") == 0
    assert run(f"{' '.join(map(str, Path().glob('a.CH*')))} -o out.wav --channels 1,3-5 -q") == 0
    assert_extracted_from("out.wav", samples[:, [0, 2, 3, 4]])
    assert capsys.readouterr() == ("", "")


def test_one_bad_file_in_a_corpus_makes_the_status_nonzero(capsys):
    save(Path("mono.wav"), mixture()[:, 0])
    assert run(". -o out") == 1
    assert "1 done, 0 skipped, 1 failed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("gone.wav -o out.wav", 1, "gone.wav: No such file"),
        ("text.wav -o out.wav", 1, "text.wav"),
        ("mono.wav -o out.wav", 1, "mono.wav is mono"),
        ("empty -o out", 1, "holds no audio files"),
        ("in.wav mono.wav -o out.wav", 1, "name a folder"),
        ("in.wav -o out.mp3", 1, ".wav or .flac"),
        ("in.wav -o notes", 1, "not a folder"),
        ("in.wav -o notes/out.wav", 1, "cannot write notes/out.wav"),
        ("in.wav -o notes/out", 1, "Not a directory"),
        ("in.wav -o out.wav --device cuda", 1, "no CUDA device"),
        ("in.wav", 2, "--output"),
        ("in.wav -o out.wav --channels 3-1", 2, "1,3-6"),
        ("in.wav -o out.wav --channels 1", 2, "two or more"),
        ("in.wav -o out.wav --channels 1,2 --ref-channel 0", 2, "ref_channel"),
        ("in.wav -o out.wav --num-blocks 0", 2, "num_blocks"),
        ("in.wav -o out.wav --rate 16", 2, "8000 to 96000 Hz"),
        ("in.wav -o out.wav --window nan", 2, "window"),
        ("in.wav -o out.wav --devices 0", 2, "devices"),
        ("in.wav -o out.wav --scheme parallel", 2, "invalid choice"),
        ("in.wav -o out.wav --num-blocks 2000000", 2, "--num-blocks"),
        ("in.wav -o out.wav --num-sources 2000000", 2, "1 to 64"),
        ("in.wav -o out.wav --num-iterations 2000000", 2, "0 to 1000"),
        ("in.wav -o out.wav --window 1e308", 2, "--window"),
        ("in.wav -o out.wav --memory 1e308", 2, "--memory"),
        ("wide.wav -o out.wav", 1, "65 channels; pick up to 64 with --channels"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(
    tmp_path, capsys, monkeypatch, line, status, cause
):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    save(Path("mono.wav"), mixture()[:, 0])
    save(Path("wide.wav"), mixture(0.01, 65))
    Path("empty").mkdir()
    for name in ("text.wav", "notes"):
        Path(name).write_text("not audio")
    before = visible_files(tmp_path)
    assert run(line) == status
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert visible_files(tmp_path) == before


@pytest.mark.parametrize("error", ["OSError", "ImportError", "RuntimeError"])
def test_a_torchaudio_that_does_not_load_is_named(error, tmp_path, monkeypatch, capsys):
    failure = f"raise {error}('Could not load') from OSError('undefined symbol: what')"
    Path("torchaudio.py").write_text(failure)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torchaudio", raising=False)
    resampling._transform.cache_clear()
    assert run("in.wav -o out.wav --rate 8000") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "resampling needs torchaudio" in line
    assert f"beside torch {torch.__version__} (undefined symbol: what)" in line
    assert not Path("out.wav").exists()


def test_another_library_that_does_not_load_is_not_blamed_on_the_output(monkeypatch, capsys):
    def fail(*_):
        raise OSError("libdecoder.so: cannot open shared object file")

    monkeypatch.setattr(RecordingReader, "read", fail)
    assert run("in.wav -o out.wav") == 1
    assert capsys.readouterr().err == "error: in: libdecoder.so: cannot open shared object file\n"


def test_an_interrupt_leaves_no_partial_file(tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(soundfile.SoundFile, "write", interrupt)
    assert run("in.wav -o out.wav") == 130
    assert "interrupted" in capsys.readouterr().err
    assert visible_files(tmp_path) == ["in.wav"]


def test_ctrl_c_stops_a_running_batch_and_a_second_one_lets_it_clear_up(monkeypatch, capsys):
    steps = []

    def press_twice(*_, **__):
        try:
            signal.raise_signal(signal.SIGINT)
            steps.append("went on")
        finally:
            signal.raise_signal(signal.SIGINT)
            steps.append(threading.current_thread().name)

    monkeypatch.setattr(FrontEnd, "extract", press_twice)
    # A shell starts its background jobs with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("in.wav -o out.wav") == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert steps == ["MainThread"]
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_run_that_has_to_compile_says_so_once(monkeypatch, capsys):
    import numba

    def compile_first(*arguments, extract=FrontEnd.extract, **options):
        numba.njit(lambda: 0)()
        numba.njit(lambda: 1)()
        return extract(*arguments, **options)

    monkeypatch.setattr(FrontEnd, "extract", compile_first)
    run("in.wav -o out.wav")
    assert capsys.readouterr().out.count("Compiling") == 1
    monkeypatch.setattr(FrontEnd, "extract", compile_first.__kwdefaults__["extract"])
    run("in.wav -o out.wav")
    assert "Compiling" not in capsys.readouterr().out


def test_a_flag_at_its_default_replaces_a_models_setting_and_resampling_is_named(tmp_path, capsys):
    FrontEnd(8000, FastDIVA(2, source_model=source_models.Neural(width=2))).save("two.pt")
    assert run("in.wav -o out.wav --model two.pt --num-sources 1") == 0
    assert visible_files(tmp_path) == ["in.wav", "out.wav", "two.pt"]
    assert "Resampling 16000 Hz to the model's 8000 Hz" in capsys.readouterr().out


def test_a_model_saved_at_another_rate_still_works_at_its_own(capsys):
    FrontEnd(48000, FastDIVA(source_model=source_models.Neural(width=2)), layer_rate=8000).save(
        "a.pt"
    )
    assert run("in.wav -o out.wav --model a.pt") == 0
    assert "to the model's 8000 Hz" in capsys.readouterr().out


def test_channels_pick_from_the_whole_arrays_geometry_whose_span_is_shown(capsys):
    Path("all.txt").write_text("0 0\n0.05 0.5\n0.1 0")
    Path("used.txt").write_text("0.1 0\n0 0")
    for name in ("all", "used"):
        assert run(f"in.wav -o {name}.wav --channels 2,0 --geometry {name}.txt --direction 9") == 0
        assert "2 microphones that span 0.1 m" in capsys.readouterr().out
    assert (load("all.wav") == load("used.wav")).all()


def test_a_doubtful_unit_gets_a_warning_even_when_quiet(capsys):
    Path("cm.txt").write_text("2.3 0\n0 2.3\n-2.3 0")
    assert run("in.wav -o out.wav --geometry cm.txt --direction 9 -q") == 0
    assert re.fullmatch("warning: .*cm.txt.*\n", capsys.readouterr().err)


def test_help_shows_the_defaults_that_a_run_has(capsys):
    assert run("--help") == 0
    text = " ".join(capsys.readouterr().out.split())
    shown = dict(re.findall(r"--([a-z-]+) (?:(?! --).)*?\(default: (.*?)\)", text))
    settings, layer = Settings(), FastDIVA()
    for name in ("num_sources", "scheme", "scaling", "backend", "window", "decoder", "encoding"):
        assert shown[name.replace("_", "-")].startswith(str(getattr(settings, name)))
    assert shown["hessian"] == layer.hessian
    assert shown["source-model"] == type(layer.source_model).__name__.lower()
    iterations = [int(number) for number in re.findall(r"\d+", shown["num-iterations"])]
    layers = layer, FrontEnd(16000, dereverberate=True).layer, FastDIVA(2)
    assert [*iterations, iterations[1]] == [one.num_iterations for one in layers]


@pytest.mark.parametrize("arguments", ["extract --help", "--version"])
def test_help_loads_no_heavy_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "torchdiva", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "torchdiva" in result.stdout
    assert not loaded & {"torch", "numpy", "soundfile", "lightning", "matplotlib", "numba"}


def test_the_package_takes_no_name_from_the_exports_that_the_command_goes_without():
    exports = "|".join(name for name in torchdiva.__all__ if callable(getattr(torchdiva, name)))
    for path in (ROOT / "torchdiva").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert not re.search(rf"^ *from torchdiva import .*\b({exports})\b", source, re.M), path
