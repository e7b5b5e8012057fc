"""A front end before Whisper and before a CTC model, beside what `transformers` computes."""

import re
import sys

import pytest
import torch
import torchaudio

from tests.support.spoken import RATE, TEXTS, WAV2VEC2, WHISPER, at_array, save_ctc_model, sentence
from torchdiva import FrontEnd
from torchdiva.adapters.transformers import Recognizer
from torchdiva.adapters.transformers.phrases import MAX_SECONDS, split_at_pauses

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.wide


@pytest.fixture(scope="module")
def whisper():
    return Recognizer(None, WHISPER, language="English")


@pytest.fixture(scope="module")
def ctc_folder(tmp_path_factory):
    return save_ctc_model(tmp_path_factory.mktemp("ctc"))


def padded(signals, fill=0.0):
    """A batch of (channel, time) signals, with a second of `fill` after the longest."""
    lengths = torch.tensor([signal.shape[-1] for signal in signals])
    batch = torch.full((len(signals), len(signals[0]), int(lengths.max()) + RATE), fill)
    for item, signal in zip(batch, signals, strict=True):
        item[:, : signal.shape[-1]] = signal
    return batch, lengths


@torch.no_grad()
def test_whispers_features_and_loss_are_the_librarys(whisper):
    processor = transformers.WhisperProcessor.from_pretrained(
        WHISPER, language="en", task="transcribe"
    )
    voices = [sentence(0), sentence(1)]
    features = processor([v.numpy() for v in voices], sampling_rate=RATE, return_tensors="pt")
    tokens = processor.tokenizer([f" {t}" for t in TEXTS[:2]], padding=True, return_tensors="pt")
    labels = tokens.input_ids.masked_fill(tokens.attention_mask == 0, -100)[:, 1:]
    batch = padded([voice[None] for voice in voices], fill=torch.nan)
    torch.testing.assert_close(
        torch.stack(whisper.features(*batch)), features.input_features, atol=1e-4, rtol=0
    )
    expected = whisper.model(features.input_features, labels=labels).loss
    torch.testing.assert_close(whisper(*batch, TEXTS[:2]), expected, atol=1e-4, rtol=0)


@torch.no_grad()
def test_wav2vec2s_features_loss_and_words_are_the_librarys():
    recognizer, voice = Recognizer(None, WAV2VEC2), sentence(3)
    processor = transformers.AutoProcessor.from_pretrained(WAV2VEC2)
    values = processor(voice.numpy(), sampling_rate=RATE, return_tensors="pt").input_values
    labels = processor.tokenizer("CAN YOU STILL FOLLOW EVERY WORD THAT I SAY", return_tensors="pt")
    expected, batch = recognizer.model(values, labels=labels.input_ids), padded([voice[None]], 9.0)
    torch.testing.assert_close(recognizer.features(*batch)[0], values[0], atol=1e-4, rtol=0)
    torch.testing.assert_close(recognizer(*batch, TEXTS[3:]), expected.loss, atol=0, rtol=1e-3)
    assert recognizer.transcribe(*batch) == processor.batch_decode(expected.logits.argmax(-1))


@pytest.mark.parametrize("reduction", ["sum", "mean"])
@torch.no_grad()
def test_padding_and_neighbours_change_nothing_behind_a_front_end(reduction, tmp_path):
    folder = save_ctc_model(tmp_path, ctc_loss_reduction=reduction)
    recognizer = Recognizer(FrontEnd(RATE), folder)
    items = [at_array(sentence(n)) for n in range(2)]
    alone = torch.stack([recognizer(items[n][None], None, [TEXTS[n]]) for n in range(2)])
    together = recognizer(*padded(items, fill=7.0), TEXTS[:2])
    torch.testing.assert_close(together, getattr(alone, reduction)(), atol=0, rtol=1e-4)


def test_whispers_loss_trains_the_front_end_and_nothing_else():
    recognizer = Recognizer(FrontEnd.pretrained(dereverberate=True), WHISPER).train()
    assert recognizer.front_end.training
    assert not any(module.training for module in recognizer.model.modules())
    loss = recognizer(at_array(sentence(0))[None], None, TEXTS[:1])
    loss.backward()
    assert loss < 2  # With the language that it detected.
    assert all(weight.grad is None for weight in recognizer.model.parameters())
    gradient = torch.cat([w.grad.flatten() for w in recognizer.parameters() if w.grad is not None])
    assert gradient.isfinite().all()
    assert gradient.any()


def test_an_unfrozen_recogniser_trains_too_but_transcribes_without_dropout(ctc_folder):
    recognizer = Recognizer(FrontEnd(RATE), ctc_folder, frozen=False)
    waveforms = at_array(sentence(0))[None].requires_grad_()
    assert recognizer.transcribe(waveforms) == recognizer.transcribe(waveforms)
    assert recognizer.model.training
    recognizer(waveforms, None, TEXTS[:1]).backward()
    assert recognizer.model.lm_head.weight.grad.any()
    assert waveforms.grad.any()


@pytest.mark.parametrize("rate", [8000, 44_100, 44_101])
def test_any_rate_is_brought_to_the_recognisers(rate, ctc_folder):
    def tone(rate):
        time = torch.arange(rate, dtype=torch.float64) / rate
        return ((2 * torch.pi * 440 * time).sin() * (torch.pi * time).sin())[None, None]

    (found,) = Recognizer(None, ctc_folder, sample_rate=rate).features(tone(rate))
    (expected,) = Recognizer(None, ctc_folder).features(tone(RATE))
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_a_faint_recording_at_48_khz_is_transcribed_and_silence_is_not():
    recognizer = Recognizer(FrontEnd(48_000), WHISPER)
    faint = 1e-4 * at_array(torchaudio.functional.resample(sentence(0), RATE, 48_000))
    heard, *nothing = recognizer.transcribe(*padded([faint, 0 * faint, faint[:, :0]]))
    assert "around the table" in heard
    assert nothing == ["", ""]


def test_long_speech_keeps_every_sentence_at_its_time(whisper):
    order = [0, 1, 2, 3, 1, 0, 3, 2, 0]
    slots = [torch.nn.functional.pad(sentence(n), (0, 4 * RATE - len(sentence(n)))) for n in order]
    (phrases,) = whisper.phrases(torch.cat(slots)[None, None])
    keywords = ["table", "machines", "microphones", "word"]
    found = [(w, p) for p in phrases for w in re.findall(r"\w+", p.text.lower()) if w in keywords]
    assert [word for word, _ in found] == [keywords[n] for n in order]
    assert all(p.start < 4 * slot + 2 < p.end + 1 for slot, (_, p) in enumerate(found))


def test_pieces_cover_the_signal_and_are_cut_in_its_pauses():
    voice, pauses = torch.ones(70_000), [range(20_000, 20_400), range(41_000, 41_400)]
    for pause in [*pauses, range(60_000, 60_400)]:
        voice[pause] = 0
    pieces = list(split_at_pauses(voice, 1000))
    assert [piece.start for piece in pieces] + [70_000] == [0] + [piece.stop for piece in pieces]
    assert all(piece.stop in pause for piece, pause in zip(pieces, pauses, strict=False))
    assert max(piece.stop - piece.start for piece in pieces) <= MAX_SECONDS * 1000


def test_whisper_goes_on_where_it_stopped_early(whisper, monkeypatch):
    def timed(text, seconds):
        first = whisper.model.generation_config.no_timestamps_token_id + 1
        words = whisper.back_end.tokenizer(text, add_special_tokens=False).input_ids
        return [first, *words, first + 50 * seconds]

    answers = iter([timed(" One.", 2), timed(" Two.", 3)])
    monkeypatch.setattr(whisper.back_end, "_encode", lambda voices: None)
    monkeypatch.setattr(whisper.back_end, "_generate", lambda *_: next(answers))
    (phrases,) = whisper.phrases(torch.ones(1, 1, 6 * RATE))
    assert [phrase[:3] for phrase in phrases] == [(0, 2, "One."), (2, 5, "Two.")]


def test_a_loop_is_cut_after_its_first_round(whisper):
    timestamp = whisper.model.generation_config.no_timestamps_token_id + 9
    assert whisper.back_end._loop_start([1, 2, *[5, 6, 7, timestamp] * 8]) == 6
    assert whisper.back_end._loop_start([1, 2, *[5, 6, 7] * 4]) is None


@torch.no_grad()
def test_ctc_takes_text_as_people_write_it(ctc_folder):
    recognizer, voice = Recognizer(None, ctc_folder), sentence(0)[None, None]
    written = recognizer(voice, None, ["“It’s a well-known  café!”"])
    assert written == recognizer(voice, None, ["IT'S A WELL KNOWN CAFE"])
    with pytest.warns(UserWarning, match="cannot write 2 4"):
        assert recognizer(voice, None, ["Room 42"]) == recognizer(voice, None, ["room"])
    assert recognizer(voice, None, [""]).isfinite()
    assert recognizer(voice[..., :100], None, TEXTS[:1]) == 0
    with pytest.warns(UserWarning, match="'de' has no effect"):
        Recognizer(None, ctc_folder, language="de")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(2, 800), None, ["a"]), r"pass waveform\[None\]"),
        ((torch.zeros(1, 2, 800), None, "a"), "list of strings"),
        ((torch.zeros(2, 2, 800), None, ["a"]), "2 items and 1 texts"),
        ((torch.zeros(1, 2, 800), [801], ["a"]), "lengths from 0 to 800"),
        ((torch.zeros(1, 2, 800).short(), None, ["a"]), "floating point"),
        ((torch.full((1, 2, 800), torch.nan), None, ["a"]), "NaN or infinity in item 0"),
        ((torch.zeros(1, 1, 31 * RATE), None, ["a"]), "at most 30 s"),
    ],
)
def test_wrong_calls_name_their_cause(arguments, message, whisper):
    with pytest.raises((TypeError, ValueError), match=message):
        whisper(*arguments)


def test_wrong_models_name_their_cause(whisper, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"found 'Klingon'. It knows af, "):
        whisper.transcribe(torch.zeros(1, 1, 800), language="Klingon")
    with pytest.raises(OSError, match="what `save_pretrained` writes"):
        Recognizer(None, tmp_path)
    with pytest.raises(OSError, match=r"It is no folder.*hf download"):
        Recognizer(None, tmp_path / "absent")
    with pytest.raises(ValueError, match=r"trained to transcribe .* no lm_head"):
        Recognizer(None, save_ctc_model(tmp_path / "headless", has_head=False))
    transformers.GPT2Config().save_pretrained(tmp_path / "text")
    with pytest.raises(ValueError, match=r"Whisper or CTC model .* found gpt2"):
        Recognizer(None, tmp_path / "text")
    with pytest.raises(ValueError, match="front end's sample_rate, 16000, found 8000"):
        Recognizer(FrontEnd(RATE), WHISPER, sample_rate=8000)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[transformers\]"'):
        Recognizer(None, WHISPER)
