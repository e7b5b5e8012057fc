"""The weights that ship, and their format."""

import pickle
from pathlib import Path

import pytest
import soundfile
import torch

from tests.support.signals import mixture, noise, relative_error
from torchdiva import FastDIVA, FrontEnd
from torchdiva.cli import main
from torchdiva.corpus import Settings
from torchdiva.demo.scene import load_speech, make_distant_mixture, make_scene
from torchdiva.nn.trained import storage
from torchdiva.source_models import Neural

FORMAT_1 = Path(__file__).with_name("format_1.pt")


@pytest.mark.wide
def test_the_weights_that_ship_are_small_and_beat_the_default():
    scene = make_scene()
    waveform, talker = scene.mixture[:, :96000], scene.talker[:96000]
    blind, trained = (
        front_end(waveform)[0] for front_end in (FrontEnd(16000), FrontEnd.pretrained())
    )
    assert relative_error(trained, talker) < relative_error(blind, talker)
    assert storage.PRETRAINED.stat().st_size < 2e6


@pytest.mark.wide
def test_the_plain_model_beats_the_microphone_for_a_lone_distant_talker():
    stoi = pytest.importorskip("pystoi").stoi
    dry, waveform = load_speech()[:96000], make_distant_mixture()[:, :96000]
    with torch.no_grad():
        heard = waveform[0], FrontEnd.pretrained()(waveform)[0]
    before, after = (stoi(dry, one.numpy(), 16000, extended=True) for one in heard)
    assert after > before + 0.02


@pytest.mark.wide
def test_other_precisions_and_devices():
    waveform = noise(3, 6000, dtype=torch.float32)
    expected = FrontEnd.pretrained()(waveform)
    assert relative_error(FrontEnd.pretrained()(waveform.double()), expected) < 1e-3
    assert relative_error(FrontEnd.pretrained().half()(waveform), expected) < 0.05
    assert relative_error(FrontEnd.pretrained(backend="plain")(waveform), expected) < 1e-3
    with torch.autocast("cpu"):
        assert torch.equal(FrontEnd.pretrained()(waveform), expected)
    assert FrontEnd.pretrained().to("meta")(waveform.to("meta")).shape == expected.shape


@pytest.mark.parametrize("backend", ["fused", "plain"])
@pytest.mark.parametrize("records", [False, True], ids=["inference", "training"])
@pytest.mark.wide
def test_an_empty_batch_gives_an_empty_one(backend, records):
    waveform = torch.zeros(0, 3, 9000, requires_grad=records)
    for front_end in (
        FrontEnd(16000, FastDIVA(backend=backend)),
        FrontEnd.pretrained(backend=backend),
    ):
        with torch.set_grad_enabled(records):
            assert front_end(waveform).shape == (0, 1, 9000)


@pytest.mark.wide
def test_saving_keeps_the_settings_and_loading_keeps_the_random_state(tmp_path):
    front_end = FrontEnd(8000, FastDIVA(2, 3, 1, "deflation", Neural(width=4), 1, refine=False))
    front_end.save(tmp_path / "own.pt")
    before = torch.get_rng_state()
    loaded = FrontEnd.load(tmp_path / "own.pt")
    assert torch.equal(torch.get_rng_state(), before)
    assert repr(loaded) == repr(front_end) == repr(pickle.loads(pickle.dumps(loaded)))
    torch.testing.assert_close(loaded.state_dict(), front_end.state_dict())
    assert FrontEnd.pretrained(num_sources=2).layer.num_iterations == FastDIVA(2).num_iterations
    with pytest.raises(ValueError, match="Neural source model"):
        FrontEnd(8000).save(tmp_path / "blind.pt")


@pytest.mark.parametrize(
    ("options", "version"),
    [({}, 1), ({"stride": 2}, 2), ({"scouts": True}, 3), ({"compares_candidates": True}, 4)],
)
def test_a_file_gets_the_lowest_format_that_holds_its_model(tmp_path, options, version):
    FrontEnd(8000, FastDIVA(source_model=Neural(width=4, **options))).save(tmp_path / "own.pt")
    assert torch.load(tmp_path / "own.pt")["torchdiva"]["format_version"] == version
    model = FrontEnd.load(tmp_path / "own.pt").layer.source_model
    defaults = {"stride": 1, "scouts": False, "compares_candidates": False}
    assert {name: getattr(model, name) for name in defaults} == defaults | options


def test_format_1_keeps_its_meaning():
    stored = torch.load(FORMAT_1, weights_only=True)
    assert relative_error(FrontEnd.load(FORMAT_1)(stored["input"]), stored["output"]) < 1e-3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"state_dict": {}}, "found none"),
        ({"torchdiva": {"format_version": 99}}, "Upgrade torchdiva"),
        ({"torchdiva": FastDIVA()}, "tensors and plain values"),
    ],
)
def test_other_files_are_refused(tmp_path, content, cause):
    torch.save(content, tmp_path / "other.pt")
    with pytest.raises(ValueError, match=cause):
        FrontEnd.load(tmp_path / "other.pt")


def test_extract_takes_a_model_and_resamples_for_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    waveform = noise(3, 9000, dtype=torch.float32) / 9
    soundfile.write("16.wav", waveform.T, 16000, "FLOAT")
    soundfile.write("48.wav", waveform.T, 48000, "FLOAT")
    assert main(["extract", "16.wav", "48.wav", "-o", "out", "--model", "pretrained"]) == 0
    output = torch.from_numpy(soundfile.read("out/16.wav")[0])
    assert relative_error(output, FrontEnd.pretrained()(waveform)[0]) < 1e-4
    assert soundfile.info("out/48.wav").frames == 3000
    assert main(["extract", "16.wav", "-o", "own.wav", "--model", str(FORMAT_1)]) == 0
    FrontEnd(16000, FastDIVA(2, source_model=Neural(width=4), refine=False)).save("two.pt")
    settings = Settings(model="two.pt", scheme="deflation")
    assert (settings.num_sources, settings.refine, settings.scheme) == (2, False, "deflation")
    for flags, cause in [(["gone.pt"], "gone.pt"), (["pretrained", "--rate", "8000"], "16000")]:
        assert main(["extract", "16.wav", "-o", "bad.wav", "--model", *flags]) != 0
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("rate", "dry"), [(48000, False), (44100, True), (8000, False)])
@pytest.mark.wide
def test_the_model_works_at_the_callers_rate(tmp_path, rate, dry):
    from scipy.signal import resample_poly  # Slow to import.

    def resampled(x, before, after):
        return torch.from_numpy(resample_poly(x.detach(), after, before, axis=-1))

    waveform = resampled(make_scene().mixture[:3, :40000], 16000, rate)
    front_end = FrontEnd.pretrained(sample_rate=rate, dereverberate=dry)
    voice = front_end(waveform)
    assert voice.shape == (1, waveform.shape[-1])
    expected = FrontEnd.pretrained(dereverberate=dry)(resampled(waveform, rate, 16000))
    assert relative_error(resampled(voice, rate, 16000), expected) < 0.1
    front_end.save(tmp_path / "own.pt")
    assert repr(FrontEnd.load(tmp_path / "own.pt")) == repr(front_end)
    assert FrontEnd.load(tmp_path / "own.pt", sample_rate=16000).layer_rate is None
    mask = torch.ones_like(front_end.stft(waveform[:1]).real)
    assert front_end(waveform, mask=mask).shape == voice.shape


@pytest.mark.wide
def test_another_precision_leaves_the_parameters_alone_for_other_threads():
    layer, seen = FastDIVA(num_iterations=1, source_model=Neural()), set()

    def look(*_):
        seen.update(parameter.dtype for parameter in layer.parameters())

    layer.source_model.weigher.stages[0].register_forward_hook(look)
    assert layer(mixture(dtype=torch.complex128)).dtype == torch.complex128
    assert seen == {torch.float32}
