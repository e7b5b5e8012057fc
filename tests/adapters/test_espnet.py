"""The separators against the real ESPnet. They are skipped unless it is installed."""

import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import soundfile
import torch

from tests.support import places
from tests.support.signals import noise, relative_error
from torchdiva import WPE, FrontEnd

pytest.importorskip("espnet2.enh.espnet_model")

from espnet2.enh.decoder.null_decoder import NullDecoder
from espnet2.enh.decoder.stft_decoder import STFTDecoder
from espnet2.enh.encoder.null_encoder import NullEncoder
from espnet2.enh.encoder.stft_encoder import STFTEncoder
from espnet2.enh.espnet_model import ESPnetEnhancementModel
from espnet2.enh.loss.criterions.time_domain import SNRLoss
from espnet2.enh.loss.wrappers.fixed_order import FixedOrderSolver

from torchdiva.adapters.espnet import FastDIVASeparator, FrontEndSeparator

ROOT = Path(__file__).parents[2]
CONFIG = ROOT / "configs/espnet/enhancement.yaml"
# A talker who reaches each microphone at another gain, (channel, time), and the same in noise.
IMAGES = torch.tensor([[1.0], [0.5], [-0.8]]) * noise(12000, dtype=torch.float32) / 9
IMAGES = IMAGES * torch.arange(12000).div(1500).sin().relu()
MIXTURE = IMAGES + noise(3, 12000, dtype=torch.float32, seed=1) / 300


@pytest.fixture(scope="module", autouse=True)
def _offline(tmp_path_factory):
    """ESPnet's programs import g2p_en, which downloads these unless it finds them."""
    folder = tmp_path_factory.mktemp("nltk")
    taggers = (f"taggers/averaged_perceptron_tagger{variant}.zip" for variant in ("", "_eng"))
    for name in (*taggers, "corpora/cmudict.zip"):
        (folder / name).parent.mkdir(exist_ok=True)
        zipfile.ZipFile(folder / name, "w").close()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NLTK_DATA", str(folder))
        yield


@pytest.fixture
def scp(tmp_path):
    """ESPnet's lists, with the two utterances of each."""
    for kind, signal in {"mix": MIXTURE, "ref": IMAGES}.items():
        for name, samples in {"a": 12000, "b": 9000}.items():
            soundfile.write(tmp_path / f"{kind}_{name}.wav", signal.T[:samples], 16000, "FLOAT")
        lines = (f"{name} {tmp_path}/{kind}_{name}.wav\n" for name in "ab")
        (tmp_path / f"{kind}.scp").write_text("".join(lines))
    return f"{tmp_path}/mix.scp,speech_mix,sound", f"{tmp_path}/ref.scp,speech_ref1,sound"


def model_with(separator, hop=512, builtin=True):
    coders = NullEncoder(), NullDecoder()
    if isinstance(separator, FastDIVASeparator):
        encoder = STFTEncoder(4 * hop, hop_length=hop, use_builtin_complex=builtin)
        coders = encoder, STFTDecoder(4 * hop, hop_length=hop)
    losses = [FixedOrderSolver(SNRLoss())]
    return ESPnetEnhancementModel(coders[0], separator, coders[1], None, losses)


def infer(folder, mixtures, *more):
    from torchdiva.adapters.espnet_run import main

    data = f"--data_path_and_name_and_type={mixtures}"
    main(["enh_inference", data, f"--output_dir={folder}", "--fs=16000", "--num_workers=0", *more])
    samples, rate = soundfile.read(folder / "wavs/1/a.wav", dtype="float32")
    assert rate == 16000
    return torch.from_numpy(samples)[None]


@pytest.mark.parametrize(
    ("builtin", "dereverberate"), [(True, False), (False, False), (True, True)]
)
def test_espnet_trains_through_the_stft_separator(builtin, dereverberate):
    separator = FastDIVASeparator(1025, model="pretrained", dereverberate=dereverberate)
    model = model_with(separator, 192 if dereverberate else 512, builtin)
    mixture, lengths = MIXTURE.T.expand(2, -1, -1), torch.tensor([12000, 9000])
    model(mixture, lengths, speech_ref1=mixture[..., 0])[0].backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())

    spec, frames = model.encoder(mixture, lengths)
    (output,), _, _ = separator(spec, frames)
    assert type(output) is type(spec)
    spec, output = (torch.complex(x.real, x.imag)[1, : frames[1]] for x in (spec, output))
    spec = WPE()(spec.permute(1, 2, 0)) if dereverberate else spec.permute(1, 2, 0)
    layer = FrontEnd.pretrained(dereverberate=dereverberate).layer
    assert relative_error(output.T, layer(spec, dry=dereverberate)[0]) < 1e-3


@pytest.mark.parametrize("kind", [FastDIVASeparator, FrontEndSeparator])
def test_the_loss_is_taken_at_the_reference_channel(kind):
    model = model_with(kind(1025, ref_channel=2)).eval()
    loss, _, _ = model(MIXTURE.T[None], speech_ref1=IMAGES.T[None])
    assert -loss > 10  # Against channel 0 it would be −5 dB.


@pytest.mark.parametrize("kind", [FastDIVASeparator, FrontEndSeparator])
def test_a_models_pilot_chooses_the_talker_and_is_trained(kind, tmp_path):
    places.save_tuned(tmp_path / "tuned.pt")
    model = model_with(kind(1025, model=str(tmp_path / "tuned.pt")))
    mixture, lengths = places.scene().T[None], torch.tensor([places.SAMPLES])
    (voice,), *_ = model.forward_enhance(mixture, lengths)
    assert places.score(voice.detach()) > 5
    voice.square().sum().backward()
    (weights,) = (one for name, one in model.named_parameters() if "pilot" in name)
    assert weights.grad.any()


def test_the_wrong_encoder_is_named():
    with pytest.raises(ValueError, match="Use the encoder 'stft'"):
        FastDIVASeparator(1)(MIXTURE.T[None], torch.tensor([12000]))
    with pytest.raises(ValueError, match="Use the encoder 'same'"):
        FrontEndSeparator(9)(torch.zeros(1, 5, 3, 9, dtype=torch.complex64), torch.tensor([5]))


def test_inference_needs_no_training_and_sets_the_channel(scp, tmp_path):
    output = infer(tmp_path / "out", scp[0], f"--train_config={CONFIG}", "--ref_channel=2")
    expected = FrontEnd.pretrained(dereverberate=True, ref_channel=2)(MIXTURE)
    assert relative_error(output, expected) < 1e-2


def test_espnets_programs_train_and_infer(scp, tmp_path):
    from espnet2.bin.enh_inference import SeparateSpeech

    from torchdiva.adapters.espnet_run import main

    options = [f"--config={CONFIG}", "--max_epoch=2", "--num_workers=0", "--use_tensorboard=false"]
    for split in ("train", "valid"):
        options += [f"--{split}_data_path_and_name_and_type={entry}" for entry in scp]
        options += [f"--{split}_shape_file={tmp_path}/mix.scp"]  # Unsorted batches need only keys.
    launcher = [
        sys.executable,
        "-m",
        "torchdiva.adapters.espnet_run",
        "-m",
        "espnet2.bin.enh_train",
    ]
    subprocess.run([*launcher, *options, f"--output_dir={tmp_path}/exp"], cwd=ROOT, check=True)

    weights = tmp_path / "exp/valid.loss.best.pth"
    output = infer(tmp_path / "out", scp[0], f"--model_file={weights}")
    SeparateSpeech(model_file=weights).enh_model.separator.front_end.save(tmp_path / "model.pt")
    tuned, start = FrontEnd.load(tmp_path / "model.pt"), FrontEnd.pretrained(dereverberate=True)
    assert relative_error(output, tuned(MIXTURE)) < 1e-2
    assert not torch.equal(tuned(MIXTURE), start(MIXTURE))
    torch.testing.assert_close(tuned.state_dict(), start.state_dict(), atol=2e-3, rtol=0)
    with pytest.raises(SystemExit, match="found 'enh_trian'"):
        main(["enh_trian"])


@pytest.mark.wide
def test_the_commands_of_the_manual_run(scp, tmp_path, monkeypatch):
    from torchdiva.adapters.espnet_run import main

    for split in ("train", "valid", "test"):
        (folder := tmp_path / "data" / split).mkdir(parents=True)
        (folder / "wav.scp").write_text((tmp_path / "mix.scp").read_text())
        (folder / "spk1.scp").write_text((tmp_path / "ref.scp").read_text())
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/toolkits.md").read_text(encoding="utf-8").replace("\\\n", "")
    for command in re.findall(r"^python -m torchdiva.adapters.espnet_run (.*)", page, re.MULTILINE):
        main(shlex.split(command))
    shipped, tuned = (soundfile.read(f"{name}/wavs/1/a.wav")[0] for name in ("shipped", "tuned"))
    assert shipped.shape == tuned.shape == (12000,)
    assert (shipped != tuned).any()
    assert Path("scores/SI_SNR_spk1").read_text().split()[::2] == ["a", "b"]
