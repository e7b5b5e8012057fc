"""The Lightning recipes, in their tiny configurations."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import torch
import torchaudio
import yaml
from lightning import Trainer

from recipes.asr import report
from recipes.asr.recognition import Recognition
from recipes.asr.recognizer import Recognizer
from recipes.command_line import main, run
from recipes.enhancement.mvdr import NeuralMVDR, _psd
from tests.support.signals import noise, uniform
from tests.support.spoken import sentence
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Neural
from torchdiva.training import Batch, Enhancement
from torchdiva.training.enhancement import _score
from torchdiva.training.synthetic import toy_corpus

ROOT = Path(__file__).parents[2]
MODULES = {"enhancement": Enhancement, "asr": Recognition}
pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore::UserWarning")]


def into(folder):
    """The logger is named, since Lightning prefers TensorBoard where that is installed."""
    logger = "--trainer.logger=CSVLogger", f"--trainer.logger.save_dir={folder}"
    return f"--trainer.default_root_dir={folder}", *logger


def flags(recipe, folder, *more):
    config = ROOT / "configs" / recipe / "tiny.yaml"
    quiet = "--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"
    return [f"--config={config}", *into(folder), *quiet, *more]


def command(recipe, action, folder, *more):
    return run(MODULES[recipe], [action, *flags(recipe, folder, *more)])


def logged(folder, name):
    (path,) = folder.glob("lightning_logs/version_0/metrics.csv")
    return [float(row[name]) for row in csv.DictReader(path.open()) if row[name]]


def checkpoint(folder):
    return max(folder.rglob("*.ckpt"))


def save(module, path):
    trainer = Trainer(accelerator="cpu", logger=False)
    trainer.strategy.connect(module)
    trainer.save_checkpoint(path)


def batch_of(mixture, targets, text="AH EE"):
    lengths = torch.full((len(mixture),), mixture.shape[-1])
    return Batch(["name"] * len(mixture), mixture, targets, lengths, [text] * len(mixture))


def test_enhancement_learns_resumes_predicts_and_exports(tmp_path):
    untrained = command("enhancement", "validate", tmp_path / "before")
    fitted = command("enhancement", "fit", tmp_path)
    before = untrained.trainer.callback_metrics["validation_gain"]
    assert logged(tmp_path, "validation_gain")[-1] > before + 0.2

    resume = f"--ckpt_path={checkpoint(tmp_path)}"
    waveform = noise(3, 4000, dtype=torch.float32)
    assert torch.equal(FrontEnd.load(checkpoint(tmp_path))(waveform), fitted.model(waveform))
    tested = command("enhancement", "test", tmp_path, resume)
    assert tested.trainer.callback_metrics["test_gain"].isfinite()
    command("enhancement", "predict", tmp_path, resume)
    assert [soundfile.info(path).channels for path in tmp_path.glob("predictions/*")] == [1] * 4
    more = resume, "--trainer.max_epochs=4", "--trainer.precision=bf16-mixed"
    resumed = command("enhancement", "fit", tmp_path / "more", *more)
    assert resumed.trainer.global_step == 32
    assert next(iter(resumed.datamodule.train_dataloader().sampler)) == 24  # Not epoch 0 again.
    assert len(logged(tmp_path / "more", "loss")) == 8
    assert all(parameter.isfinite().all() for parameter in resumed.model.parameters())


def test_recognition_learns_and_keeps_its_vocabulary(tmp_path):
    command("asr", "fit", tmp_path, "--trainer.precision=bf16-mixed")
    losses = logged(tmp_path, "loss")
    assert sum(losses[-8:]) < 0.7 * sum(losses[:8])
    predicted = command("asr", "predict", tmp_path, f"--ckpt_path={checkpoint(tmp_path)}")
    assert len(list(tmp_path.glob("predictions/*.txt"))) == 4
    tested = command("asr", "test", tmp_path, f"--model.recognizer_from={checkpoint(tmp_path)}")
    for cli in (predicted, tested):
        assert cli.model.recognizer.tokens == ["", "AH", "EE", "EH", "OO"]

    with pytest.raises(ValueError, match="Pass the one that it was trained with"):
        Recognition.load_from_checkpoint(checkpoint(tmp_path))
    loaded = Recognition.load_from_checkpoint(checkpoint(tmp_path), front_end=None)
    assert torch.equal(loaded.recognizer.exit[1].weight, tested.model.recognizer.exit[1].weight)
    with pytest.raises(ValueError, match=r"with .*'width': 160.* found .*'width': 32"):
        Recognition(Recognizer(), recognizer_from=checkpoint(tmp_path))


def test_the_report_opens_a_recogniser_of_any_size(tmp_path, cache, capsys):
    module = Recognition(Recognizer(max_tokens=5, width=8, depth=2))
    module.recognizer.learn_vocabulary(["AH EE"])
    save(module, tmp_path / "small.ckpt")
    assert Recognition.load_from_checkpoint(tmp_path / "small.ckpt").front_end is None
    speech, hiss = toy_corpus(cache)
    (tmp_path / "speech").mkdir()
    for speaker in ("100", "118"):
        for name in (f"{speaker}-0-0.wav", f"{speaker}-0.trans.txt"):
            shutil.copy(speech / speaker / "0" / name, tmp_path / "speech")
    options = f"--noise={hiss}", f"--recognizer={checkpoint(tmp_path)}", "--rooms=1", "--repeats=1"
    report.main([str(tmp_path / "speech"), *options])
    assert re.search(r"Pretrained, dereverberating, moving: \d", capsys.readouterr().out)


def test_the_dereverberating_kind_trains_on_distant_scenes(tmp_path):
    dry = (
        "--model.front_end.dereverberate=true",
        "--model.front_end.layer.source_model.stride=3",
        '--model.measures={"spectrum": 1.0, "envelopes": 1.0}',
        "--data.conditions.distant=1",
        "--data.conditions.dry_targets=true",
    )
    short = "--trainer.max_epochs=1", "--data.scenes=[4,2,2]"
    fitted = command("enhancement", "fit", tmp_path, *dry, *short).model
    loaded = Enhancement.load_from_checkpoint(checkpoint(tmp_path))
    assert loaded.front_end.dereverberate
    assert (loaded.learning_rate, loaded.measures) == (0.01, {"spectrum": 1.0, "envelopes": 1.0})
    waveform = noise(3, 4000, dtype=torch.float32)
    assert torch.equal(loaded(waveform), fitted(waveform))
    with checkpoint(tmp_path).open("rb") as stream:
        assert Enhancement.load_from_checkpoint(stream, learning_rate=0.5).learning_rate == 0.5


def test_a_released_checkpoint_opens_without_arguments():
    path, waveform = ROOT / "tests/released/stored/lightning.ckpt", noise(2, 2000).float()
    assert torch.equal(
        Enhancement.load_from_checkpoint(path)(waveform), FrontEnd.load(path)(waveform)
    )


def test_a_subclass_opens_with_its_own_arguments(tmp_path):
    class Sized(Enhancement):
        def __init__(self, width):
            super().__init__(FrontEnd(16000, FastDIVA(source_model=Neural(width=width))))
            self.save_hyperparameters()

    save(Sized(3), tmp_path / "sized.ckpt")
    assert (
        Sized.load_from_checkpoint(tmp_path / "sized.ckpt").front_end.layer.source_model.width == 3
    )


@pytest.mark.parametrize("dereverberate", [False, True])
def test_the_pretrained_model_is_fine_tuned_on_recordings(dereverberate, tmp_path):
    talker = sentence(0)[4000:12000] / 2  # Real speech, since the model chooses by that.
    soundfile.write(tmp_path / "talker.wav", talker, 16000)
    soundfile.write(tmp_path / "a.wav", (talker + noise(3, 8000, seed=1).real / 20).T, 16000)
    (tmp_path / "a.jsonl").write_text(json.dumps({"mixture": "a.wav", "targets": ["talker.wav"]}))
    arguments = [
        "fit",
        f"--config={ROOT / 'configs/enhancement/finetune.yaml'}",
        f"--data.train={tmp_path / 'a.jsonl'}",
        f"--model.front_end.dereverberate={str(dereverberate).lower()}",
        *into(tmp_path),
        *("--trainer.max_epochs=3", "--trainer.log_every_n_steps=1", "--trainer.accelerator=cpu"),
    ]
    run(Enhancement, arguments)
    first, _, last = logged(tmp_path, "loss")
    assert last < first
    tuned = FrontEnd.load(checkpoint(tmp_path))
    assert tuned.dereverberate == dereverberate
    start = FrontEnd.pretrained(dereverberate=dereverberate)
    torch.testing.assert_close(tuned.state_dict(), start.state_dict(), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("config", "flag"), [("cpu", "--data.speech"), ("finetune", "--data.train")]
)
def test_missing_data_is_one_line(config, flag, tmp_path, capsys):
    arguments = f"--config={ROOT}/configs/enhancement/{config}.yaml", f"{flag}={tmp_path / 'gone'}"
    with pytest.raises(SystemExit, match=r"^error: .*gone.*$"):
        main(Enhancement, ["fit", *arguments, f"--trainer.default_root_dir={tmp_path}"])
    assert "Params" not in capsys.readouterr().out


@pytest.mark.parametrize("recipe", ["enhancement", "asr"])
def test_two_processes_train_together(recipe, tmp_path):
    more = "--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.max_epochs=1"
    program = [sys.executable, "-m", f"recipes.{recipe}", "fit", *flags(recipe, tmp_path, *more)]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PL_")}
    subprocess.run(
        program, cwd=ROOT, env=environment | {"OMP_NUM_THREADS": "1"}, check=True, timeout=200
    )
    assert torch.load(checkpoint(tmp_path), weights_only=True)["global_step"] == 4


def test_ctc_alone_reaches_the_source_model():
    front_end = FrontEnd(16000, FastDIVA(source_model=Neural(bands=8, width=4, depth=1)))
    module = Recognition(Recognizer(width=16, depth=1), front_end=front_end)
    module.recognizer.learn_vocabulary(["AH EE"])
    mixture = noise(2, 3, 8000, dtype=torch.float32)
    module.training_step(batch_of(mixture, mixture[:, :0])).backward()
    model = front_end.layer.source_model
    assert model.weigher.exit.weight.grad.any()
    assert model.judge.exit.weight.grad.any()
    with pytest.raises(ValueError, match="Expected a transcript"):
        module.training_step(batch_of(mixture, mixture[:, :0], ""))


def test_the_recogniser_ignores_padding():
    recognizer, waveform = Recognizer(width=16, depth=2).eval(), noise(1, 5000, dtype=torch.float32)
    alone, frames = recognizer(waveform, torch.tensor([5000]))
    padded, _ = recognizer(torch.nn.functional.pad(waveform, (0, 3000)), torch.tensor([5000]))
    torch.testing.assert_close(padded[:, : int(frames)], alone, atol=1e-4, rtol=0)


def test_the_loss_finds_the_order_and_skips_an_absent_talker():
    targets = noise(2, 2, 4000, dtype=torch.float32)
    outputs = (targets + 0.1 * noise(2, 2, 4000, dtype=torch.float32, seed=1)).flip(1)
    targets[1, 1] = 0
    found = _score(1e-6 * outputs, batch_of(targets, 1e-6 * targets))
    torch.testing.assert_close(found, torch.tensor([20.0, 20.0]), atol=0.5, rtol=0)
    assert _score(outputs, batch_of(targets, targets[:, :1])).min() > 19
    with pytest.raises(ValueError, match="Expected a target for name"):
        _score(outputs, batch_of(targets, targets[:, :0]))


def test_a_blind_front_end_is_validated_but_not_fitted(tmp_path):
    blind = "--model.front_end.layer=null"
    assert command("enhancement", "validate", tmp_path, blind).trainer.callback_metrics
    with pytest.raises(ValueError, match="found no parameters"):
        command("enhancement", "fit", tmp_path, blind)


def test_the_baseline_trains_every_parameter():
    baseline = NeuralMVDR(16000, Neural(bands=8, width=4, depth=1))
    baseline(noise(2, 3, 8000, dtype=torch.float32)).square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in baseline.parameters())
    assert baseline.source_model.weigher.exit.weight.grad.any()
    spec, mask = noise(2, 3, 4, 9, dtype=torch.complex128), uniform(2, 1, 4, 9).double()
    torch.testing.assert_close(_psd(spec, mask), torchaudio.functional.psd(spec, mask[:, 0]))


@pytest.mark.parametrize(
    "names",
    ["enhancement/gpu", "enhancement/cpu enhancement/mvdr", "asr/gpu", "asr/cpu asr/joint"],
)
def test_the_larger_configurations_build(names, tmp_path):
    configs = [ROOT / "configs" / f"{name}.yaml" for name in names.split()]
    arguments = [*(f"--config={path}" for path in configs), "--trainer.accelerator=cpu"]
    cli = run(MODULES[names.partition("/")[0]], arguments, run=False)
    assert any(parameter.requires_grad for parameter in cli.model.front_end.parameters())
    if "mvdr" not in names:
        assert cli.model.front_end.cuda_graphs == ("gpu" in names)
        assert cli.model.front_end.dereverberate
        assert cli.config.data.init_args.conditions.distant > 0
    assert (
        cli.trainer.gradient_clip_val
        == yaml.safe_load(configs[0].read_text())["trainer"]["gradient_clip_val"]
    )
