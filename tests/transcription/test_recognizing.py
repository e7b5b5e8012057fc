"""There are words only where someone speaks, and they are in that talker's language."""

import os
from pathlib import Path

import pytest
import soundfile
import torch

from tests.support.spoken import RATE, WHISPER, at_array, sentence
from torchdiva.adapters.transformers import Phrase, Recognizer
from torchdiva.adapters.transformers.whisper import Whisper
from torchdiva.transcription import transcribe

pytest.importorskip("transformers")
pytestmark = pytest.mark.wide
needs_data = pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")


@pytest.fixture
def talkative(monkeypatch):
    """A recogniser that has words for whatever it is given."""

    def phrases(self, waveforms, lengths=None, *, language=None):
        return [[Phrase(0.0, waveforms.shape[-1] / RATE, "Thank you.", language)]]

    monkeypatch.setattr(Recognizer, "phrases", phrases)


def hiss(seconds):
    return 1e-4 * torch.randn(seconds * RATE, generator=torch.Generator().manual_seed(0))


def tune(seconds):
    """Plucked notes, four to a second."""
    time = torch.arange(RATE // 4) / RATE
    steps = torch.randint(12, (4 * seconds, 1), generator=torch.Generator().manual_seed(0))
    phase = 2 * torch.pi * 220 * 2 ** (steps / 12) * time
    return 0.1 * (sum((n * phase).sin() / n for n in range(1, 6)) * (-8 * time).exp()).flatten()


def recorded(pattern, number=0, seconds=30):
    path = sorted(Path(os.environ["TORCHDIVA_DATA"]).glob(pattern))[number]
    return torch.from_numpy(soundfile.read(path, seconds * RATE, dtype="float32")[0])


def transcript_of(signal, folder, **options):
    soundfile.write(folder / "talk.wav", signal.numpy().T, RATE, "FLOAT")
    (found,) = transcribe(folder / "talk.wav", folder / "out", recognizer=WHISPER, **options)
    assert not found.errors
    return found


def transcript_of_turns(turns, folder):
    """From (talker, signal), one after the other."""
    lines, start = [], 0
    for talker, signal in turns:
        lines.append(f"SPEAKER talk 1 {start} {len(signal) / RATE} <NA> <NA> {talker} <NA> <NA>\n")
        start += len(signal) / RATE
    (rttm := folder / "talk.rttm").write_text("".join(lines))
    return transcript_of(torch.cat([signal for _, signal in turns]), folder, turns=rttm)


def languages(transcript):
    return [{phrase.language for phrase in turn.phrases} for turn in transcript.utterances]


@pytest.mark.parametrize(
    "sound",
    [
        lambda: hiss(6),
        lambda: at_array(tune(6)),
        pytest.param(lambda: recorded("more_noise/train/*dog*"), marks=needs_data),
        pytest.param(lambda: recorded("music/test/vibe*"), marks=needs_data),
    ],
    ids=["hiss", "tune at an array", "dog", "music"],
)
def test_where_nobody_speaks_there_are_no_words(sound, talkative, tmp_path, capsys):
    assert transcript_of(sound(), tmp_path).utterances == []
    assert "talk: found no speech, so its transcript is empty" in capsys.readouterr().err
    assert not (tmp_path / "out/talk.srt").read_text()


def test_music_between_a_loud_and_a_faint_sentence_gets_no_words(talkative, tmp_path):
    signal = torch.cat([sentence(0), tune(12), hiss(3), 0.01 * sentence(1), hiss(5)])
    found = transcript_of(signal, tmp_path, language="en")
    loud, faint = (phrase for turn in found.utterances for phrase in turn.phrases)
    end = len(sentence(0)) / RATE
    assert loud.start == 0
    assert end <= loud.end < end + 2
    assert end + 13 < faint.start <= end + 15 < end + 15 + len(sentence(1)) / RATE <= faint.end


def test_a_talker_without_speech_is_left_out_and_named(talkative, tmp_path, capsys):
    turns = [("Ann", sentence(0)), ("Radio", tune(4)), ("Ann", hiss(2))]
    found = transcript_of_turns(turns, tmp_path).utterances
    assert [(turn.talker, turn.text) for turn in found] == [("Ann", "Thank you."), ("Ann", "")]
    assert "found no speech in the turns of Radio" in capsys.readouterr().err
    assert "Radio" not in (tmp_path / "out/talk.json").read_text()


def test_a_whisper_is_speech(tmp_path):
    window, random = torch.hann_window(128), torch.Generator().manual_seed(0)
    spec = torch.stft(sentence(3), 128, window=window, return_complex=True).abs()
    phase = 2 * torch.pi * torch.rand(spec.shape, generator=random)
    whisper = torch.istft(torch.polar(spec, phase), 128, window=window)
    signal = hiss(8)
    signal[2 * RATE :][: len(whisper)] += whisper / whisper.std() * 1e-3
    (turn,) = transcript_of(signal, tmp_path).utterances
    assert "every word" in turn.text


def test_short_turns_tell_a_language_together(talkative, tmp_path, monkeypatch):
    def probabilities(self, voice):
        """By how much it hears: Ann has four sentences, Bo has two, and Cy has one."""
        if len(voice) > 8 * RATE:
            return {"en": 1.0, "de": 0.0, "nl": 0.0, "cy": 0.0}
        if len(voice) > 5 * RATE:
            return {"en": 0.1, "de": 0.7, "nl": 0.2, "cy": 0.0}
        return {"en": 0.3, "de": 0.0, "nl": 0.3, "cy": 0.4}

    monkeypatch.setattr(Whisper, "language_probabilities", probabilities)
    talkers = ["Ann", "Bo", "Ann", "Bo", "Ann", "Ann", "Cy"]
    found = transcript_of_turns([(talker, sentence(0)) for talker in talkers], tmp_path)
    expected = {"Ann": "en", "Bo": "de", "Cy": "en"}
    assert languages(found) == [{expected[talker]} for talker in talkers]


@needs_data
def test_a_german_in_short_turns_is_not_translated_and_may_change_language(tmp_path):
    german = [recorded("more_speech/train/de/*", n, seconds=4) for n in range(4)]
    english = torch.cat([sentence(n) for n in range(4)])
    turns = [("Ann", english), *(("Kai", v) for v in german[:3]), ("Ann", torch.cat(german[1:]))]
    assert languages(transcript_of_turns(turns, tmp_path)) == [{"en"}, *[{"de"}] * 4]
