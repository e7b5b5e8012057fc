"""Training through a recogniser, and what the Lightning modules log and store."""

import csv
import json
import subprocess
import sys
import warnings

import pytest
import soundfile
import torch
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from tests.support.spoken import RATE, TEXTS, at_array, save_ctc_model, sentence
from torchdiva import FastDIVA, FrontEnd
from torchdiva.adapters.transformers import Recognizer
from torchdiva.source_models import Neural
from torchdiva.training import (
    Conditions,
    Enhancement,
    ManifestData,
    Recognition,
    SimulatedData,
    store_front_end,
)

transformers = pytest.importorskip("transformers")
pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore::UserWarning")]
GOOD = {"id": "good", "text": TEXTS[0]}


class OwnModel(Neural):
    pass


@pytest.fixture(scope="module")
def ctc_folder(tmp_path_factory):
    return save_ctc_model(tmp_path_factory.mktemp("ctc"))


def small_front_end(kind=Neural):
    torch.manual_seed(0)
    return FrontEnd(RATE, FastDIVA(num_iterations=1, source_model=kind(bands=4, width=2, depth=1)))


def listed(folder, *lines):
    soundfile.write(folder / "a.wav", at_array(sentence(0), channels=2).T, RATE, "FLOAT")
    rows = (json.dumps({"mixture": "a.wav", "targets": "a.wav"} | line) for line in lines)
    (folder / "a.jsonl").write_text("\n".join(rows))
    return ManifestData(train=folder / "a.jsonl", validation=folder / "a.jsonl", batch_size=1)


def trainer_in(folder, logger=CSVLogger, epochs=1):
    quiet = dict.fromkeys(("enable_progress_bar", "enable_model_summary"), False)
    return Trainer(
        accelerator="cpu", logger=logger(folder), max_epochs=epochs, num_sanity_val_steps=0, **quiet
    )


def logged(folder, name):
    with next(folder.rglob("metrics.csv")).open() as table:
        return [float(row[name]) for row in csv.DictReader(table) if row[name]]


def test_transcripts_train_the_front_end_and_the_checkpoint_opens(ctc_folder, tmp_path):
    module = Recognition(small_front_end(), ctc_folder, learning_rate=0.01)
    module.front_end.layer.source_model.judge.requires_grad_(False)
    trainer = trainer_in(tmp_path, epochs=3)
    trainer.fit(module, listed(tmp_path, GOOD))
    (group,) = trainer.optimizers[0].param_groups
    assert len(group["params"]) == len([*module.front_end.layer.source_model.weigher.parameters()])
    assert logged(tmp_path, "validation_loss")[-1] < logged(tmp_path, "epoch_loss")[0]
    assert len(logged(tmp_path, "validation_wer")) == 3

    (path,) = tmp_path.rglob("*.ckpt")
    assert all(key.startswith("front_end.") for key in torch.load(path)["state_dict"])
    loaded, mixture = Recognition.load_from_checkpoint(path), at_array(sentence(1))[None]
    assert torch.equal(FrontEnd.load(path)(mixture), module.front_end(mixture))
    assert loaded(mixture) == module(mixture)
    assert loaded.rates[loaded.front_end] == 0.01


def test_a_checkpoint_holds_the_adapters_alone_and_resumes(ctc_folder, tmp_path):
    peft = pytest.importorskip("peft")

    def with_lora():
        base = transformers.AutoModelForCTC.from_pretrained(ctc_folder)
        model = peft.get_peft_model(base, peft.LoraConfig(target_modules=["v_proj"]))
        return Recognizer(None, model)

    module, data = Recognition(None, with_lora()), listed(tmp_path, GOOD)
    trainer_in(tmp_path).fit(module, data)
    (path,) = tmp_path.rglob("*.ckpt")
    stored = torch.load(path)["state_dict"]
    assert len(stored) == 2
    assert all("lora_" in key and weight.any() for key, weight in stored.items())
    with pytest.raises(ValueError, match="trained with as `recognizer`"):
        Recognition.load_from_checkpoint(path)
    loaded = Recognition.load_from_checkpoint(path, recognizer=with_lora())
    torch.testing.assert_close(loaded.recognizer.state_dict(), module.recognizer.state_dict())
    with pytest.raises(RuntimeError, match="Missing key"):
        loaded.load_state_dict(dict([stored.popitem()]))
    resumed = trainer_in(tmp_path / "more", epochs=2)
    resumed.fit(Recognition(None, with_lora()), data, ckpt_path=path)
    assert resumed.global_step == 2


BAD = (
    {"id": "digits", "text": "Room 42"},
    {"id": "short", "text": TEXTS[0], "duration": 0.3},
    {"id": "silent"},
)


def test_bad_items_are_named_and_left_out_before_the_first_step(ctc_folder, tmp_path):
    module, trainer = Recognition(small_front_end(), ctc_folder), trainer_in(tmp_path)
    message = (
        r"3 out of train:\s+digits: .* 2 4\s+short: .* frames.*\s+silent: it has no transcript"
    )
    with pytest.warns(UserWarning, match=message):
        trainer.fit(module, listed(tmp_path, *BAD, GOOD))
    assert (trainer.global_step, trainer.num_val_batches) == (1, [3])
    with pytest.raises(ValueError, match=r"usable in train, found\s+digits: "):
        trainer_in(tmp_path).fit(module, listed(tmp_path, *BAD))


def test_bad_items_of_any_loader_do_not_end_the_run(ctc_folder, tmp_path):
    module, trainer = Recognition(small_front_end(), ctc_folder), trainer_in(tmp_path)
    trainer.limit_val_batches = 0
    with pytest.warns(UserWarning, match=r"out of training:\s+digits: "):
        trainer.fit(module, listed(tmp_path, BAD[0], GOOD).train_dataloader())
    assert trainer.global_step == 2
    assert all(weight.isfinite().all() for weight in module.parameters())


def test_scenes_that_are_cut_from_their_words_are_refused_at_once(ctc_folder, tmp_path):
    data = SimulatedData(conditions=Conditions(seconds=(1, 2)))
    with pytest.raises(ValueError, match=r"and \d+ more: .*`seconds: null`"):
        trainer_in(tmp_path).fit(Recognition(small_front_end(), ctc_folder), data)


def test_wrong_recognisers_name_their_cause(ctc_folder):
    with pytest.raises(ValueError, match="no front end of its own"):
        Recognition(None, Recognizer(FrontEnd(RATE), ctc_folder))
    with pytest.raises(TypeError, match=r"`Recognizer\(None, model\)`, found Linear"):
        Recognition(None, torch.nn.Linear(1, 1))
    with pytest.raises(ValueError, match="language only beside a name"):
        Recognition(None, Recognizer(None, ctc_folder), language="en")


def test_a_run_of_one_step_without_validation_writes_its_loss(tmp_path):
    trainer = trainer_in(tmp_path)
    trainer.limit_val_batches = 0
    trainer.fit(Enhancement(small_front_end()), listed(tmp_path, GOOD))
    assert logged(tmp_path, "epoch_loss") == [pytest.approx(trainer.callback_metrics["loss"])]


@pytest.mark.parametrize("by_words", [True, False])
def test_tensorboard_gets_losses_and_audio(by_words, ctc_folder, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    front_end, trainer = small_front_end(), trainer_in(tmp_path, TensorBoardLogger)
    module = Recognition(front_end, ctc_folder) if by_words else Enhancement(front_end)
    trainer.fit(module, listed(tmp_path, GOOD))
    board = events.EventAccumulator(trainer.log_dir).Reload()
    assert "epoch_loss" in board.Tags()["scalars"]
    assert set(board.Tags()["audio"]) == {"good/microphone", "good/extracted"}
    assert board.Audio("good/extracted")[0].length_frames == len(sentence(0))


def test_weights_that_cannot_be_stored_are_warned_of():
    checkpoint = {}
    with pytest.warns(UserWarning, match="`FrontEnd.load` and `--model` will not open"):
        store_front_end(small_front_end(OwnModel), checkpoint)
    with warnings.catch_warnings(action="error"):
        store_front_end(FrontEnd(RATE), checkpoint)
        store_front_end(None, checkpoint)
    assert not checkpoint


def test_training_on_recordings_needs_no_training_extra(ctc_folder, tmp_path):
    listed(tmp_path, GOOD)
    program = f"""
import sys
sys.modules.update(jsonargparse=None, pyroomacoustics=None, tensorboard=None, peft=None)
from lightning import Trainer
from torchdiva import FrontEnd
from torchdiva.training import Enhancement, ManifestData, Recognition
front_end, data = FrontEnd.pretrained(), ManifestData(train="a.jsonl", validation="a.jsonl")
for module in Enhancement(front_end), Recognition(front_end, {str(ctc_folder)!r}):
    Trainer(accelerator="cpu", fast_dev_run=True).fit(module, data)
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=300)
