"""The ASR recipe with a pretrained recogniser."""

import csv
import json
import re
from pathlib import Path

import pytest
import soundfile
import torch

from recipes.asr import before_after
from recipes.asr.pretrained import Pretrained
from recipes.asr.recognition import Recognition
from recipes.command_line import run
from tests.support.spoken import RATE, TEXTS, WHISPER, at_array, save_ctc_model, sentence
from torchdiva import FrontEnd

pytest.importorskip("transformers")
pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore::UserWarning")]
CONFIGS = Path(__file__).parents[2] / "configs" / "asr"


@pytest.fixture
def flags(tmp_path):
    """For one recording with a transcript and no target."""
    soundfile.write(tmp_path / "a.wav", at_array(0.02 * sentence(0)).T, RATE, "FLOAT")
    (tmp_path / "a.jsonl").write_text(json.dumps({"mixture": "a.wav", "text": TEXTS[0].upper()}))
    return [
        f"--config={CONFIGS / 'recordings.yaml'}",
        *(f"--data.{split}={tmp_path / 'a.jsonl'}" for split in ("train", "test")),
        f"--trainer.default_root_dir={tmp_path}",
        *("--trainer.logger=CSVLogger", f"--trainer.logger.save_dir={tmp_path}"),
        *("--trainer.max_epochs=2", "--trainer.log_every_n_steps=1", "--trainer.accelerator=cpu"),
    ]


def test_transcripts_alone_tune_the_front_end_through_whisper(flags, tmp_path, capsys):
    flags += [f"--model.recognizer.name={WHISPER}", "--model.recognizer.language=en"]
    fitted = run(Recognition, ["fit", *flags, "--model.front_end_learning_rate=5e-5"]).model
    with next(tmp_path.rglob("metrics.csv")).open() as table:
        first, second = (float(row["loss"]) for row in csv.DictReader(table) if row["loss"])
    assert second < first
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert checkpoint.stat().st_size < 50e6  # Whisper's 150 MB stay out of it.
    torch.testing.assert_close(
        FrontEnd.load(checkpoint).state_dict(), fitted.front_end.state_dict()
    )
    assert Recognition.load_from_checkpoint(checkpoint).recognizer.name == WHISPER

    other = save_ctc_model(tmp_path / "other")
    before_after.main([str(checkpoint), f"--also={other}", *flags])
    rows = re.findall(r"^(\S+), (before|after): ([\d.]+)", capsys.readouterr().out, re.MULTILINE)
    assert [row[:2] for row in rows] == [
        (name, stage) for stage in ("before", "after") for name in (WHISPER, str(other))
    ]
    assert float(rows[2][2]) < 50 < float(rows[3][2])


def test_an_unfrozen_recogniser_is_kept_in_the_checkpoint(flags, tmp_path):
    folder = save_ctc_model(tmp_path / "ctc")
    flags += [f"--model.recognizer.name={folder}", "--model.recognizer.frozen=false"]
    trained = run(Recognition, ["fit", *flags]).model.recognizer.mono.model.lm_head.weight
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert not torch.equal(trained, Pretrained(str(folder)).mono.model.lm_head.weight)
    tested = run(Recognition, ["test", *flags, f"--ckpt_path={checkpoint}"])
    assert torch.equal(trained, tested.model.recognizer.mono.model.lm_head.weight)
    assert tested.trainer.callback_metrics["test_wer"] > 0


def test_the_simulated_configuration_trains_only_the_front_end():
    cli = run(Recognition, [f"--config={CONFIGS / 'whisper.yaml'}"], run=False)
    trained = {name.split(".")[0] for name, p in cli.model.named_parameters() if p.requires_grad}
    assert trained == {"front_end"}
    assert cli.config.data.init_args.conditions.seconds is None
