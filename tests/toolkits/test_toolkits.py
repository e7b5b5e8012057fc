"""The adapters against the real packages. ESPnet and SpeechBrain are skipped unless installed."""

import pytest
import soundfile
import torch

from tests.signals import noise, relative_error
from torchdiva import FrontEnd

WAVEFORM = noise(3, 12000, dtype=torch.float32) / 9


def test_lhotse_applies_the_transform_from_a_manifest(tmp_path):
    lhotse = pytest.importorskip("lhotse")
    from torchdiva.adapters.lhotse import ExtractTalker

    soundfile.write(tmp_path / "in.wav", WAVEFORM.T, 16000, "FLOAT")
    recording = lhotse.Recording.from_file(tmp_path / "in.wav")
    recording.transforms = [ExtractTalker("pretrained")]
    lhotse.CutSet.from_cuts([recording.to_cut()]).to_file(tmp_path / "cuts.jsonl")
    (cut,) = lhotse.load_manifest(tmp_path / "cuts.jsonl")
    audio = torch.from_numpy(cut.truncate(offset=0.25).load_audio())
    assert audio.shape == (3, 8000)
    assert relative_error(audio[:1], FrontEnd.pretrained()(WAVEFORM[:, 4000:])) < 1e-3
    with pytest.warns(UserWarning, match="passes one channel through"):
        recording.load_audio(channels=0)
    with pytest.raises(ValueError, match="16000 Hz, found 8000"):
        ExtractTalker("pretrained")(WAVEFORM.numpy(), 8000)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_lhotse_transform_dereverberates(channels):
    pytest.importorskip("lhotse")
    from torchdiva.adapters.lhotse import ExtractTalker

    transform = ExtractTalker.from_dict(ExtractTalker(dereverberate=True).to_dict())
    audio = torch.from_numpy(transform(WAVEFORM[:channels].numpy(), 16000))
    assert (
        relative_error(audio[:1], FrontEnd(16000, dereverberate=True)(WAVEFORM[:channels])) < 1e-3
    )


@pytest.mark.parametrize("builtin", [True, False])
def test_espnet_trains_through_the_separator(builtin):
    pytest.importorskip("espnet2")
    from espnet2.enh.decoder.stft_decoder import STFTDecoder
    from espnet2.enh.encoder.stft_encoder import STFTEncoder
    from espnet2.enh.espnet_model import ESPnetEnhancementModel
    from espnet2.enh.loss.criterions.time_domain import SNRLoss
    from espnet2.enh.loss.wrappers.fixed_order import FixedOrderSolver

    from torchdiva.adapters.espnet import FastDIVASeparator

    encoder = STFTEncoder(2048, hop_length=512, use_builtin_complex=builtin)
    separator = FastDIVASeparator(encoder.output_dim, model="pretrained")
    decoder, losses = STFTDecoder(2048, hop_length=512), [FixedOrderSolver(SNRLoss())]
    model = ESPnetEnhancementModel(encoder, separator, decoder, None, losses)
    mixture, lengths = WAVEFORM.T.expand(2, -1, -1), torch.tensor([12000, 9000])
    model(mixture, lengths, speech_ref1=mixture[..., 0])[0].backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())

    spec, frames = encoder(mixture, lengths)
    (output,), _, _ = separator(spec, frames)
    assert type(output) is type(spec)
    spec, output = (torch.complex(x.real, x.imag)[1, : frames[1]] for x in (spec, output))
    assert relative_error(output.T, separator.layer(spec.permute(1, 2, 0))[0]) < 1e-3


def test_the_speechbrain_example_learns(tmp_path, monkeypatch):
    pytest.importorskip("speechbrain")
    from recipes.speechbrain_example import SpeechBrainFrontEnd, main

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    output = SpeechBrainFrontEnd(FrontEnd(16000))(WAVEFORM.T[None], torch.tensor([0.75]))
    assert relative_error(output[0, :9000].T, FrontEnd(16000)(WAVEFORM[:, :9000])) < 1e-3
    before, after = main()
    assert after < before
