"""Each format of turn file, in the forms that its programs write."""

import json
import os
from pathlib import Path

import pytest

from tests.support.texts import FORMS
from torchdiva.corpus import CorpusError
from torchdiva.corpus.turn_files.formats import read_turns

TURNS = [("Guest 1", 0.25, 2.5, "hello there"), ("Guest 2", 2.0, 61.75, 'well, "hi" to 2 of you')]


def lines(layout, header=""):
    rows = (layout.format(who=who, a=a, b=b, d=b - a, words=words) for who, a, b, words in TURNS)
    return header + "".join(f"{row}\n" for row in rows)


def records(*keys, quoted=False, **more):
    rows = ([str(x) for x in turn] if quoted else turn for turn in TURNS)
    return [dict(zip(keys, row, strict=False)) | more for row in rows]


def textgrid(tiers, short=False):
    """As Praat writes it, where the short form leaves out all but the values."""
    rows = ["xmin = 0", "xmax = 70", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, intervals) in enumerate(tiers.items(), start=1):
        rows += [f"item [{number}]:", 'class = "IntervalTier"', f'name = "{name}"']
        rows += ["xmin = 0", "xmax = 70", f"intervals: size = {len(intervals)}"]
        for index, (start, end, label) in enumerate(intervals, start=1):
            rows += [f"intervals [{index}]:", f"xmin = {start}", f"xmax = {end}"]
            rows.append('text = "{}"'.format(label.replace('"', '""')))
    if short:
        rows = [row.split(" = ")[-1].removeprefix("tiers? ") for row in rows if row[-1] != ":"]
    return 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n' + " \n".join(rows)


TIERS = {who: [(0, a, ""), (a, b, words), (b, 70, " ")] for who, a, b, words in TURNS}
CUES = "{}\n00:00:00,250 --> 00:00:02,500\n{}hello\nthere\n\n2\n00:02.000 --> 01:01.750 line:0\n{}"
CUES += TURNS[1][3]
WITHOUT_WORDS = {
    "ten.rttm": lines("SPEAKER my talk 1 {a} {d} <NA> <NA> {who} <NA> <NA>", "; remark\n"),
    "nine.rttm": lines("SPEAKER my_talk 1 {a} {d} <NA> <NA> {who} <NA>"),
    "eight.rttm": lines("SPEAKER my_talk 1 {a} {d} <NA> <NA> {who}"),
    "confident.txt": lines("SPEAKER my_talk 1 {a} {d} <NA> <NA> {who} 0.8 <NA>"),
    "certain.rttm": lines("SPEAKER my_talk 1 {a} {d} <NA> <NA> {who} 1 <NA>"),
    "audacity.txt": lines("{a:f}\t{b:f}\t{who}\n\\\t-1.000000\t3400.5"),
    "german audacity.txt": lines("{a:f}\t{b:f}\t{who}").replace(".", ","),
    "audacity.csv": lines('"{a}";"{b}";"{who}"'),
    "plain.csv": lines("{a},{b},{who}", "start,end,speaker\n"),
    "excel.csv": lines("{who};{a};{d}", "Title;;\nTalker;Onset (s);Duration\n").replace(".", ","),
    "units.tsv": "start_ms\tend_ms\tspeakerId\n250\t2500\tGuest 1\n2000\t61750\tGuest 2\n",
    "clock.csv": '"Speaker","Start Time","End Time"\nGuest 1,0:00.25,0:02.5\nGuest 2,2,00:01:01.75',
    "labels.TextGrid": textgrid({"speaker": [(a, b, who) for who, a, b, _ in TURNS]}),
    "pyannote.json": json.dumps({"diarization": records("speaker", "start", "end")}),
}
WITH_WORDS = {
    "nist.stm": lines("my_talk A {who} {a} {b} <o,f0,male> {words}", ";; CATEGORY 0\n")
    + "my_talk A inter_segment_gap 62 70 <o,,unknown> ignore_time_segment_in_scoring\n",
    "stm.txt": lines("my talk 1 {who} {a} {b} {words}"),
    "long.TextGrid": textgrid(TIERS),
    "short.txt": textgrid(TIERS, short=True),
    "aligned.TextGrid": textgrid(
        {f"{w} - {k}": TIERS[w] for w in TIERS for k in ("words", "phones")}
    ),
    "words.tsv": lines("{who}\t{a}\t{b}\t{words}", "Speaker\tStart\tEnd\tText\n"),
    "unquoted.csv": lines("{who},{a},{b},{words}", "speaker,start,end,text\n"),
    "whisperx.json": json.dumps(
        {"segments": records("speaker", "start", "end", "text", words=[{"word": "a"}])}
    ),
    "whisperx.aud": lines("{a}\t{b}\t[[{who}]]{words}"),
    "whisperx.srt": CUES.format(1, "[Guest 1]: ", "[Guest 2]: "),
    "voices.vtt": CUES.format("WEBVTT\n", "<v Guest 1>", "<v Guest 2>") + "</v>",
    "colons.vtt": CUES.format("WEBVTT\n", "Guest 1: ", "Guest 2: "),
    "seglst.json": json.dumps(
        records("speaker", "start_time", "end_time", "words", quoted=True, session_id="my talk")
    ),
    "nemo.jsonl": "\n".join(
        json.dumps({"label": who, "offset": a, "duration": b - a, "text": words})
        for who, a, b, words in TURNS
    ),
}
FILES = WITHOUT_WORDS | WITH_WORDS


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_turns(path, "my talk", pytest.fail)


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_turns(tmp_path, name):
    ids = ["my_talk-Guest_1-00000250-00002500", "my_talk-Guest_2-00002000-00061750"]
    expected = [
        (key, who.replace(" ", "_"), a, b - a, words if name in WITH_WORDS else None, None)
        for key, (who, a, b, words) in zip(ids, TURNS, strict=True)
    ]
    for form in ("plain", "bom", "utf-16", "crlf", "gzip"):
        found = read(tmp_path / name, FORMS[form](FILES[name]))
        assert [
            (s.name, s.talker, s.start, s.duration, s.text, s.problem) for s in found
        ] == expected


@pytest.mark.parametrize(
    ("endings", "talkers"),
    [
        (["Speaker 0 <NA>", "Speaker 1 <NA>"], ["Speaker_0", "Speaker_1"]),
        (["ann 1 <NA>", "bob 1 <NA>"], ["ann", "bob"]),
        (["ann 1 <NA>", "ann 0.5 <NA>"], ["ann", "ann"]),
        (["Ann Lee 0.5 0.1", "Speaker 1 <NA>", "7 <NA> <NA>"], ["Ann_Lee", "Speaker_1", "7"]),
    ],
)
def test_a_number_in_rttm_is_told_from_a_confidence(tmp_path, endings, talkers):
    rows = (f"SPEAKER call 2 1 {n} 1 <NA> <NA> {ending}" for n, ending in enumerate(endings))
    found = read(tmp_path / "a.rttm", "\n".join(rows))
    assert [(s.recording_id, s.start, s.talker) for s in found] == [
        ("call_2", n, talker) for n, talker in enumerate(talkers)
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("whisper.json", json.dumps({"segments": records("text", "start", "end")}), "no speakers"),
        ("whisper.tsv", "start\tend\ttext\n250\t2500\thello\n", "no speakers"),
        ("whisper.srt", CUES.format(1, "Listen: ", ""), "no speakers"),
        ("sentences.txt", lines("{a}\t{b}\t{words} and so on"), "no speakers"),
        ("cut.json", FILES["seglst.json"][:-9], "not valid JSON"),
        ("cut.TextGrid", textgrid(TIERS).partition("item [2]")[0], "not a whole TextGrid"),
        ("binary.TextGrid", b"ooBinaryFile\x08TextGrid", "Save as text file"),
        ("notes.txt", "Ann spoke first.", "expected RTTM"),
        ("list.json", "[{}, 3]", "expected a start and an end"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_file_without_usable_turns_is_refused_with_the_cause(tmp_path, name, content, cause):
    with pytest.raises(CorpusError, match=cause):
        read(tmp_path / name, content)


def test_a_bad_row_is_named_and_the_others_are_kept(tmp_path):
    rows = "start,end,speaker\n1,2,ann\0\n\n#N/A,3,bob\n3,4,\n4,5,5,5,ann\n"
    good, late, nameless, commas = read(tmp_path / "a.csv", rows)
    assert (good.talker, nameless.problem) == ("ann", "it names no talker")
    assert (late.name[-6:], commas.name[-6:]) == ("line 4", "line 6")


def test_a_repeated_turn_keeps_all_its_words(tmp_path):
    (turn,) = read(tmp_path / "a.stm", "a 1 ann 1 2 yes\na 1 ann 1 2 no\na 1 ann 1 2 no")
    assert turn.text == "yes no"


@pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")
def test_the_sample_files_have_the_same_talkers():
    paths = sorted(Path(os.environ["TORCHDIVA_DATA"], "turns", "read").iterdir())
    assert paths
    for path in paths:
        found = sorted(read_turns(path, "team call", pytest.fail), key=lambda turn: turn.start)
        assert [turn.talker for turn in found] == [f"Speaker_{n}" for n in (1, 2, 3, 1)], path
