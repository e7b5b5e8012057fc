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


def cues(text, seconds, talker="A"):
    """The start and the end, in milliseconds, and the lines of each subtitle."""
    transcript = Transcript(name="talk", utterances=[said(talker, (0, seconds, text))])
    for cue in subtitles(transcript).strip().split("\n\n"):
        _, times, *lines = cue.split("\n")
        yield *(int(time[6:].replace(",", "")) for time in times.split(" --> ")), lines


# Each text is made of a unit that must stay whole, and that takes so many columns.
UNITS = {
    "word ": 5,
    "字": 2,
    "あ。": 4,
    "か\u3099": 2,
    "한국어 ": 7,
    "น้ำ": 2,
    "เก": 2,
    "e\u0301": 1,
}
UNITS |= {"कि": 2, "👩\u200d👩\u200d👧": 2, "🇯🇵": 2}


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("count", "seconds"), [(100, 20), (60, 29), (45, 13)])
@pytest.mark.parametrize("talker", ["A", "Anna Maria Müller (Finance)"])
def test_a_long_phrase_is_shown_in_parts_and_loses_nothing(unit, count, seconds, talker):
    starts, ends, texts = zip(*cues(unit * count, seconds, talker), strict=True)
    assert (*starts, 1000 * seconds) == (0, *ends)
    assert max(end - start for start, end in zip(starts, ends, strict=True)) <= 7000
    assert all(len(lines) <= 2 and lines[0].startswith(f"{talker}:") for lines in texts)
    shown = 0
    for line in (line for lines in texts for line in lines):
        words = line.removeprefix(f"{talker}:")
        number = words.count(unit.strip())
        assert not words.replace(unit.strip(), "").strip()
        assert len(line) - len(words) + number * UNITS[unit] <= 42
        shown += number
    assert shown == count


def test_a_drawn_out_word_is_not_cut_and_does_not_linger():
    assert list(cues("Goodbye.", 20)) == [(0, 7000, ["A: Goodbye."])]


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
