"""Programs that were written for a release keep working, and what 67744b7 stored keeps opening."""

import json
import pkgutil
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.released import surface
from tests.support.signals import noise
from torchdiva import FastDIVA, FrontEnd
from torchdiva.cli import main
from torchdiva.corpus import Settings, read_reports
from torchdiva.source_models import Neural

STORED = Path(__file__).with_name("stored")
WAVEFORM = noise(3, 6000, dtype=torch.float32)
# None tells these from values that were given, and comes to the same where it did not matter.
NOW_NONE = {
    "torchdiva.corpus.extract": {"memory=256"},
    "torchdiva.corpus.Settings": {
        "num_sources=1", "scheme='symmetric'", "refine=True", "scaling='reference'"
    },
}  # fmt: skip


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def stored(name):
    return json.loads((STORED / name).read_text())


every_release = pytest.mark.parametrize("folder", [".", "62190ab", "aedc9b1"])


def small_neural():
    return FrontEnd(16000, FastDIVA(source_model=Neural(bands=4, width=2, depth=1)))


@every_release
@pytest.mark.wide
def test_signatures_gain_only_keyword_options(monkeypatch, folder):
    pytest.importorskip("lhotse", exc_type=ImportError)
    pytest.importorskip("transformers")
    if "espnet2" not in sys.modules:  # A signature needs no ESPnet.
        base = SimpleNamespace(AbsSeparator=torch.nn.Module)
        monkeypatch.setitem(sys.modules, "espnet2.enh.separator.abs_separator", base)
        monkeypatch.setitem(sys.modules, "torchdiva.adapters.espnet", None)
        del sys.modules["torchdiva.adapters.espnet"]
    modules = surface.PACKAGES + surface.ADAPTERS
    public = {path for module in modules for path, _ in surface.public_names(module)}
    for path, before in stored(f"{folder}/signatures.json").items():
        assert path in public
        now = surface.parameters(pkgutil.resolve_name(path))
        # A default that is an object shows its fields, which are pinned with its class.
        before, now = ([re.sub(r"(\w)\(.*", r"\1", p) for p in ps] for ps in (before, now))
        if before:
            assert now[: now.index("*")] == before[: before.index("*")], path
            assert set(before) <= set(now) | NOW_NONE.get(path, set()), path
            assert {p.split("=")[0] for p in before} <= {p.split("=")[0] for p in now}, path
            required = [new for new in set(now) - set(before) if "=" not in new and "*" not in new]
            assert not required or path == "torchdiva.Beamformer", path  # Only `estimate` makes it.


def test_settings_come_to_the_same_defaults():
    values = {f"{name}={value!r}" for name, value in vars(Settings()).items()}
    assert set(stored("signatures.json")["torchdiva.corpus.Settings"]) <= {"*", *values}


@every_release
def test_flags_keep_their_values(folder):
    flags, before = surface.flags(), stored(f"{folder}/flags.json")
    for flag, (count, is_required, *choices) in before.items():
        assert flags[flag][:2] == [count, is_required], flag
        assert set(choices) <= set(flags[flag][2:]), flag
    commands = {flag.split()[0] for flag in before}
    added = [flag for flag in flags.keys() - before.keys() if flag.split()[0] in commands]
    assert not any(flags[flag][1] for flag in added)


def test_a_pickled_beamformer_gives_what_it_gave():
    spec, beamformer, expected = torch.load("beamformer.pickle", weights_only=False)
    torch.testing.assert_close(beamformer.apply(spec), expected, atol=1e-4, rtol=1e-4)


def test_a_pickled_blind_front_end_works_like_a_new_one():
    front_end = torch.load("blind.pickle", weights_only=False)
    new = FrontEnd(8000, FastDIVA(2, num_blocks=2, scheme="deflation", ref_channel=1))
    assert repr(front_end) == repr(new)
    assert torch.equal(front_end(WAVEFORM), new(WAVEFORM))


def test_a_pickle_a_state_dict_and_a_saved_model_give_the_same_front_end():
    pickled, new = torch.load("neural.pickle", weights_only=False), small_neural()
    new.load_state_dict(torch.load("state_dict.pt"))
    assert torch.equal(pickled(WAVEFORM), new(WAVEFORM))
    assert torch.equal(FrontEnd.load("model.pt")(WAVEFORM), new(WAVEFORM))
    pickled.save("again.pt")
    assert torch.equal(FrontEnd.load("again.pt")(WAVEFORM), new(WAVEFORM))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.wide
def test_a_configuration_builds_the_model_of_its_lightning_checkpoint(monkeypatch):
    from recipes.command_line import run
    from torchdiva.training import Enhancement

    monkeypatch.setattr("lightning.Trainer._fit_impl", lambda *_, **__: None)
    model = run(Enhancement, ["fit", "--config=config.yaml"]).model
    model.load_state_dict(torch.load("lightning.ckpt")["state_dict"])
    assert torch.equal(model(WAVEFORM), FrontEnd.load("lightning.ckpt")(WAVEFORM))


@pytest.mark.wide
def test_a_lhotse_manifest_applies_its_transform():
    lhotse = pytest.importorskip("lhotse", exc_type=ImportError)
    from torchdiva.adapters.lhotse import ExtractTalker

    (cut,) = lhotse.load_manifest("cuts.jsonl")
    samples = lhotse.Recording.from_file("in.flac").load_audio()
    np.testing.assert_array_equal(cut.load_audio(), ExtractTalker()(samples, 16000))


@pytest.mark.parametrize("folder", ["62190ab", "aedc9b1"])
def test_the_operators_that_exported_programs_name_are_there(folder):
    for schema in (STORED / folder / "operators.txt").read_text().splitlines():
        name, arguments = schema.removeprefix("torchdiva::").split(") ->")[0].split("(", 1)
        now = str(getattr(torch.ops.torchdiva, name).default._schema)
        added = now.removeprefix(f"torchdiva::{name}({arguments}").split(") ->")[0]
        assert all("=" in argument for argument in added.split(", ")[1:]), now
        assert added[:1] in ("", ","), now


@pytest.mark.parametrize("flags", ["-o blind", "-o model --model model.pt"])
def test_an_output_folder_resumes_without_a_warning(flags, capsys):
    assert main(["extract", "in.flac", "--encoding", "pcm16", *flags.split()]) == 0
    printed = capsys.readouterr()
    assert "0 done, 1 skipped" in printed.out
    assert printed.err == ""


def test_pickled_settings_and_reports_are_whole():
    settings, (report,) = torch.load("run.pickle", weights_only=False)
    assert settings == Settings(encoding="pcm16", model="model.pt")
    assert [report] == read_reports("model")
