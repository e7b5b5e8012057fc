"""Recognisers that are given as objects or trained, and the transcripts that they can take."""

import logging

import pytest
import torch

from tests.support.spoken import RATE, TEXTS, WHISPER, save_ctc_model, sentence
from torchdiva.adapters.transformers import Recognizer

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.wide
VOICE = sentence(0)[None, None]


@pytest.fixture(scope="module")
def whisper():
    return Recognizer(None, WHISPER, language="en")


@pytest.fixture(scope="module")
def ctc_folder(tmp_path_factory):
    return save_ctc_model(tmp_path_factory.mktemp("ctc"))


def trained(module):
    return {name for name, weight in module.named_parameters() if weight.requires_grad}


@pytest.mark.parametrize("task", [None, "SEQ_2_SEQ_LM"])
def test_lora_trains_and_the_rest_of_whisper_does_not(task, tmp_path):
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(task_type=task, target_modules=["v_proj"], lora_dropout=0.1)
    base = transformers.WhisperForConditionalGeneration.from_pretrained(WHISPER)
    model = peft.get_peft_model(base, config)
    adapters = trained(model)
    recognizer = Recognizer(None, model, language="en").train()
    assert trained(model) == adapters
    layer = base.model.decoder.layers[0]
    assert layer.self_attn.v_proj.lora_dropout["default"].training
    assert not layer.training
    recognizer(VOICE, None, TEXTS[:1]).backward()
    assert all(w.grad.any() for name, w in model.named_parameters() if "lora_B" in name)
    assert "around the table" in recognizer.transcribe(VOICE)[0]
    assert not any(module.training for module in recognizer.eval().modules())
    recognizer.model.save_pretrained(tmp_path)
    assert (tmp_path / "adapter_config.json").exists()


def test_an_object_is_frozen_or_left_as_its_user_made_it(ctc_folder):
    model = transformers.AutoModelForCTC.from_pretrained(ctc_folder)
    model.base_model.requires_grad_(False)
    assert Recognizer(None, model, frozen=False).model is model
    assert trained(model) == {"lm_head.weight", "lm_head.bias"}
    loss = Recognizer(None, model)(VOICE, None, TEXTS[:1])
    assert not trained(model)
    assert loss == Recognizer(None, ctc_folder)(VOICE, None, TEXTS[:1])


def test_a_model_without_a_name_takes_a_processor(ctc_folder):
    model = transformers.AutoModelForCTC.from_pretrained(ctc_folder)
    model.name_or_path = ""
    with pytest.raises(ValueError, match="Expected `processor`"):
        Recognizer(None, model)
    expected = Recognizer(None, ctc_folder).transcribe(VOICE)
    for processor in (ctc_folder, transformers.AutoProcessor.from_pretrained(ctc_folder)):
        assert Recognizer(None, model, processor=processor).transcribe(VOICE) == expected
    with pytest.raises(TypeError, match=r"Expected processor .* found int"):
        Recognizer(None, model, processor=3)
    for other in (model.base_model, torch.nn.Linear(1, 1)):
        with pytest.raises(TypeError, match=f"Wav2Vec2ForCTC, found {type(other).__name__}"):
            Recognizer(None, other)


@pytest.mark.parametrize(
    ("given", "language", "written"),
    [
        ("THEN I'LL GO", "en", "Then I'll go"),
        ("STOP! IS IT RED?", "en", "Stop! Is it red?"),
        ("VEDO I GATTI", "it", "Vedo i gatti"),
        ("ask NASA", "en", "ask NASA"),
        ("我的CPU", "zh", "我的CPU"),
    ],
)
def test_only_capitals_throughout_are_converted_for_whisper(given, language, written, whisper):
    back_end = whisper.back_end
    labels = back_end._labels(given, language)
    assert back_end.tokenizer.decode(labels, skip_special_tokens=True).strip() == written


@torch.no_grad()
def test_whisper_takes_exactly_what_it_does_not_object_to(whisper):
    longest = "a " * 444
    assert whisper.why_untrainable(longest, 30) is None
    assert whisper(VOICE, None, [longest]).isfinite()
    assert "449 tokens" in whisper.why_untrainable(longest + "a")
    with pytest.raises(ValueError, match=r"item 0: .* 449 tokens"):
        whisper(VOICE, None, [longest + "a"])
    assert "at most 448" in whisper.why_untrainable("বাংলাদেশের " * 50)
    assert "lasts 30.01 s" in whisper.why_untrainable("a", 30.01)


@torch.no_grad()
def test_ctc_aligns_exactly_what_it_does_not_object_to(ctc_folder):
    recognizer, second = Recognizer(None, ctc_folder), VOICE[..., :RATE]
    longest = "a" * 25  # With the blanks between them, all 49 frames.
    assert recognizer.why_untrainable(longest, 1) is None
    assert recognizer(second, None, [longest]) > 0
    assert "needs 50 frames, and the audio has 49" in recognizer.why_untrainable(longest + "b", 1)
    assert recognizer(second, None, [longest + "b"]) == 0
    assert "cannot write 2 4" in recognizer.why_untrainable("Room 42")
    assert recognizer.why_untrainable("A café!") is None


def test_a_missing_or_unset_mask_filling_is_drawn(tmp_path):
    folder = save_ctc_model(tmp_path, mask_time_prob=0.0)
    transformers.AutoConfig.from_pretrained(folder, mask_time_prob=0.5).save_pretrained(folder)
    unset = transformers.AutoModelForCTC.from_pretrained(folder)
    unset.base_model.masked_spec_embed.data.fill_(torch.nan)
    first, second = (Recognizer(None, model, frozen=False) for model in (folder, unset))
    assert torch.equal(*(one.model.base_model.masked_spec_embed for one in (first, second)))
    assert second(VOICE, None, TEXTS[:1]).isfinite()


@pytest.mark.parametrize("masks", [True, False])
def test_every_weight_that_trains_takes_part_in_each_step(masks, tmp_path):
    folder = save_ctc_model(tmp_path, layerdrop=1.0, apply_spec_augment=masks)
    recognizer = Recognizer(None, folder, frozen=False)
    recognizer(VOICE, None, TEXTS[:1]).backward()
    assert all(w.grad is not None for w in recognizer.parameters() if w.requires_grad)


def test_transcribing_warns_of_no_deprecation(whisper, caplog, monkeypatch):
    transformers.utils.logging.warning_once.cache_clear()
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    assert whisper.transcribe(VOICE)[0]
    assert "deprecated" not in caplog.text
