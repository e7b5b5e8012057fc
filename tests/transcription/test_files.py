"""The three formats, and the journal from which a run resumes. No model is needed."""

import json

import pytest

from torchdiva.adapters.transformers import Phrase
from torchdiva.corpus import CorpusError
from torchdiva.transcription import Transcript, Utterance
from torchdiva.transcription.formats import plain_text, seglst, subtitles
from torchdiva.transcription.progress import JOURNAL_NAME, Progress


def said(talker, *phrases):
    phrases = [Phrase(*phrase) for phrase in phrases]
    return Utterance(talker=talker, start=phrases[0].start, end=phrases[-1].end, phrases=phrases)


def test_overlapping_turns_in_each_format():
    utterances = [
        said("Zoë", (3599.9996, 3602, "Grüezi."), (3604, 3605.25, "Well?")),
        said("Bo", (3601, 3601, "Hi.")),
        Utterance(talker="Bo", start=3606, end=3607, phrases=[]),
    ]
    transcript = Transcript(name="a/talk", utterances=utterances)
    first, _, wordless = json.loads(seglst(transcript))
    assert first == {
        "session_id": "a/talk",
        "speaker": "Zoë",
        "start_time": 3600,
        "end_time": 3605.25,
        "words": "Grüezi. Well?",
    }
    assert wordless["words"] == ""
    assert subtitles(transcript) == (
        "1\n01:00:00,000 --> 01:00:02,000\nZoë: Grüezi.\n\n"
        "2\n01:00:01,000 --> 01:00:01,300\nBo: Hi.\n\n"
        "3\n01:00:04,000 --> 01:00:05,250\nZoë: Well?\n\n"
    )
    assert plain_text(transcript) == "[01:00:00] Zoë: Grüezi. Well?\n[01:00:01] Bo: Hi.\n"


@pytest.mark.parametrize("text", [" ".join(f"word{n}" for n in range(50)), "字" * 200])
def test_a_long_phrase_is_shown_in_parts_and_loses_nothing(text):
    transcript = Transcript(name="talk", utterances=[said("A", (0, 20, text))])
    cues = [cue.splitlines() for cue in subtitles(transcript).strip().split("\n\n")]
    assert all(len(cue) <= 4 and max(map(len, cue[2:])) <= 48 for cue in cues)
    shown = "".join("".join(cue[2:]).removeprefix("A:") for cue in cues)
    assert shown.replace(" ", "") == text.replace(" ", "")
    starts, ends = zip(*(cue[1].split(" --> ") for cue in cues), strict=True)
    assert (*starts, "00:00:20,000") == ("00:00:00,000", *ends)


def test_the_journal_outlives_a_torn_line(tmp_path):
    phrases = [Phrase(0.0, 1.5, "Ça va", "fr")]
    for key in "ab":
        Progress(tmp_path).keep_phrases(key, "turn", phrases)
    path = tmp_path / JOURNAL_NAME
    path.write_bytes(path.read_bytes()[:-9])
    Progress.merge(tmp_path)
    Progress(tmp_path).keep_phrases("c", "turn", [])
    assert [Progress(tmp_path).phrases(key) for key in "abc"] == [phrases, None, []]


def test_the_words_of_every_process_outlive_a_killed_run(tmp_path):
    phrases = [Phrase(0.0, 1.5, "Ça va", "fr")]
    for rank, key in enumerate("abc"):
        Progress(tmp_path, rank).keep_phrases(key, "turn", phrases)
    path = tmp_path / "transcripts.rank2.jsonl"
    path.write_bytes(path.read_bytes()[:-9])
    Progress.merge(tmp_path)
    assert [Progress(tmp_path).phrases(key) for key in "abc"] == [phrases, phrases, None]
    assert [path.name for path in tmp_path.iterdir()] == [JOURNAL_NAME]
    assert (tmp_path / JOURNAL_NAME).read_bytes().isascii()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"text": "mine"}', "line 1: not a torchdiva journal"),
        ("[1]\n", "line 1: not a torchdiva journal"),
        ('{"format_version": 2}\n', "newer torchdiva"),
    ],
)
def test_another_file_in_the_journals_place_is_left_alone(content, message, tmp_path):
    (tmp_path / JOURNAL_NAME).write_text(content)
    with pytest.raises(CorpusError, match=message):
        Progress.merge(tmp_path)
    assert (tmp_path / JOURNAL_NAME).read_text() == content


def test_corrections_by_hand_are_replaced_only_if_asked(tmp_path):
    def write(text, overwrite=False):
        Progress(tmp_path).write_file("talk.txt", text, overwrite=overwrite)
        return (tmp_path / "talk.txt").read_text()

    assert [write("one"), write("two")] == ["one", "two"]
    (tmp_path / "talk.txt").write_text("corrected")
    assert write("two") == "corrected"
    with pytest.raises(CorpusError, match=r"talk\.txt was edited"):
        write("three")
    assert write("three", overwrite=True) == "three"
