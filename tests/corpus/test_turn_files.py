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
        rows = [row.split(" = ", 1)[-1].removeprefix("tiers? ") for row in rows if row[-1] != ":"]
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
        assert [s.talker_name for s in found] == ["Guest 1", "Guest 2"]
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


def heard(path, content):
    """Who says what from when to when, or else the problem; and the warnings."""
    path.write_text(content, encoding="utf-8")
    warnings = []
    found = read_turns(path, "talk", warnings.append)
    turns = [s.problem or (s.talker_name, s.start, s.start + s.duration, s.text) for s in found]
    return turns, warnings


@pytest.mark.parametrize("delimiter", "\t;,|")
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 0, 1, 2), (0, 3, 1, 2)])
@pytest.mark.parametrize("closing", ['or stay"', "or stay", '"or" stay'])
def test_a_stray_quotation_mark_stays_in_its_row(tmp_path, delimiter, order, closing):
    turns = [("Ann", 0, 2, '"Go'), ("Bob", 2, 3, "mhm"), ("Ann", 3, 5, closing)]
    cells = [("speaker", "start", "end", "text"), *turns, ('"Cy"', 5, 6, '"one\n\n""two"""')]
    text = "\n".join(delimiter.join(str(row[n]) for n in order) for row in cells)
    assert heard(tmp_path / "a.txt", text) == ([*turns, ("Cy", 5, 6, 'one "two"')], [])


def test_words_keep_their_commas_and_quotation_marks(tmp_path):
    words = 'about 1,000, he said "no"'
    for text in (f"speaker,start,end,text\nAnn,0,1,{words}", f"0\t1\tAnn: {words}"):
        assert heard(tmp_path / "a.txt", text) == ([("Ann", 0, 1, words)], [])


def test_a_name_may_begin_like_a_remark(tmp_path):
    rows = 'speaker,start,end\n# 1,0,2\n# a "remark\n#\n# Ann,2,3\nAnn,3,4\n# B,4,5\n#3,5,6'
    turns, _ = heard(tmp_path / "a.csv", rows)
    assert [turn[0] for turn in turns] == ["# 1", "Ann", "# B", "#3"]
    assert heard(tmp_path / "a.csv", "start,end,who\n# 0,1,Ann\n1,2,# 1")[0] == [
        ("# 1", 1, 2, None)
    ]
    assert "a start and an end" in heard(tmp_path / "a.csv", f"{rows}\n# 2,,7")[0][-1]
    assert heard(tmp_path / "a.stm", "talk 1 # 1 0 2 hi")[0] == [("# 1", 0, 2, "hi")]


@pytest.mark.parametrize(
    "summary",
    [
        "Total,0,9",
        "TOTAL:,0,6",
        "Grand Total,11,17,3 turns",
        "Summe,,6",
        "合計,1,9",
        "Total,7,14",
        ",Total,6",
        "Total,11,17\nAverage,3.67,5.67",
    ],
)
def test_a_row_that_sums_up_is_no_turn(tmp_path, summary):
    rows = f"speaker,start,end,text\nAnn,1,3\nBob,4,5\nAnn,6,9\n{summary}"
    turns, warnings = heard(tmp_path / "a.csv", rows)
    assert [turn[:2] for turn in turns] == [("Ann", 1), ("Bob", 4), ("Ann", 6)]
    assert "line 5" in warnings[0]


def test_totals_may_stand_above_and_between_the_turns(tmp_path):
    rows = "who,start,end\nTotal,0,9\nAnn,1,3\nAnn,6,9\nAnn Total,7,12\nBob,4,5\nBob Total,4,5"
    assert [turn[0] for turn in heard(tmp_path / "a.csv", rows)[0]] == ["Ann", "Ann", "Bob"]


@pytest.mark.parametrize(
    "rows", ["Ann,0,2\nTotal,2,4\nBob,4,6", "Ann,1,2\nSum,0,1\nSum,2,3", "Ann,1,2\nSum,0,9,welcome"]
)
def test_a_talker_may_be_called_like_a_total(tmp_path, rows):
    turns, warnings = heard(tmp_path / "a.csv", f"speaker,start,end,text\n{rows}")
    assert ([t[0] for t in turns], warnings) == ([r.split(",")[0] for r in rows.split()], [])


@pytest.mark.parametrize("short", [False, True])
class TestTextGrid:
    def test_one_that_is_cut_anywhere_is_refused(self, tmp_path, short):
        text = textgrid(TIERS, short)
        for stop in range(len('File type = "ooTextFile'), len(text)):
            with pytest.raises(CorpusError, match="not a whole TextGrid"):
                read(tmp_path / "a.TextGrid", text[:stop])

    def test_times_keep_their_signs_and_exponents(self, tmp_path, short):
        text = textgrid({"Ann": [(-0.25, "5e-01", "a"), ("5E-1", "1.2e+1", "b")]}, short)
        turns, _ = heard(tmp_path / "a.TextGrid", text)
        assert turns == [("Ann", -0.25, 0.5, "a"), ("Ann", 0.5, 12, "b")]

    @pytest.mark.parametrize(
        "label",
        ["item [2]:", "intervals [3]", '"IntervalTier"', 'a"\nxmin = 7\ntext = "b', "hi! 3", "1"],
    )
    def test_a_label_or_a_name_may_hold_anything(self, tmp_path, short, label):
        text = textgrid({"item [1] !": [(0, 1, label)], "Bob": [(1, 2, "yes")]}, short)
        turns, _ = heard(tmp_path / "a.TextGrid", text)
        assert turns == [("item [1] !", 0, 1, " ".join(label.split())), ("Bob", 1, 2, "yes")]

    def test_quotation_marks_that_were_not_doubled_are_kept(self, tmp_path, short):
        text = textgrid({"Ann": [(0, 1, 'a "b" c')]}, short).replace('""', '"')
        assert heard(tmp_path / "a.TextGrid", text)[0] == [("Ann", 0, 1, 'a "b" c')]


def test_points_and_comments_in_a_textgrid_are_passed_over(tmp_path):
    values = '"ooTextFile"|"TextGrid"|0|9|<exists>|2 ! or 3|"TextTier"|"bell"|0|9|1|4|"ding"|'
    values += '"IntervalTier"|"Ann" ! the "host"|0|9|1|0|9|"hi"'
    assert heard(tmp_path / "a.TextGrid", values.replace("|", "\n"))[0] == [("Ann", 0, 9, "hi")]


def srt(*labels):
    cues = (f"{n + 1}\n00:00:0{n},000 --> 00:00:0{n + 1},000\n{x}\n" for n, x in enumerate(labels))
    return "\n".join(cues)


@pytest.mark.parametrize(
    "label",
    [
        "- Ann: Hello you\n- Bob: Hi",
        "-Ann: Hello\nyou\n-Bob: Hi",
        "Ann: Hello you\n– Bob: Hi",
        "- Ann: Hello you - Bob: Hi",
        "Ann: Hello you\nBob: Hi",
        "Ann：Hello you\nBob：Hi",
        "Ann:\nHello you\nBob:\nHi",
        "&gt;&gt; Ann: Hello you &gt;&gt; Bob: Hi",
        "[Ann]: Hello you\n[Bob]: Hi",
        "<v Ann>Hello you</v> <v.loud Bob>Hi</v>",
        "- <v Ann>Hello you\n- <v Bob>Hi",
        '{\\an8}<i>- Ann: Hello you</i>\n<font color="red">- Bob: Hi</font>',
        "- Ann: Hello\n- Bob: Hi\n- Ann: you",
    ],
)
def test_a_cue_is_a_turn_of_each_talker_in_it(tmp_path, label):
    turns = [("Ann", 0, 1, "Hello you"), ("Bob", 0, 1, "Hi"), ("Bob", 1, 2, "1 < 2 > 0")]
    assert heard(tmp_path / "a.srt", srt(label, "Bob: 1 < 2 > 0")) == (turns, [])


@pytest.mark.parametrize(
    ("label", "talkers", "warning"),
    [
        ("Ann: I have one\nreason: money", ["Ann"], ""),
        ("Ann: Es gibt nur einen\nGrund: Geld", ["Ann"], "Grund is taken for words"),
        ("Ann: Shall we begin, then?\nBob: Yes", ["Ann", "Bob"], "Bob is taken for a talker"),
    ],
)
def test_a_guess_at_a_colon_is_announced(tmp_path, label, talkers, warning):
    turns, warnings = heard(tmp_path / "a.srt", srt(label))
    assert [turn[0] for turn in turns] == talkers
    assert [warning in line for line in warnings] == [True] * bool(warning)


def test_a_nameless_answer_and_a_broken_cue_fail_alone(tmp_path):
    text = srt("- Ann: Hello\n- Hi", "Bob: Bye").replace("00:00:00,000", "-00:00:00,250")
    ann, nameless, bob, cut = heard(tmp_path / "a.srt", text + "\n3\n00:00:02,0")[0]
    assert (ann, bob) == (("Ann", -0.25, 1, "Hello"), ("Bob", 1, 2, "Bye"))
    assert (nameless, cut[:18]) == ("it names no talker", "expected `hh:mm:ss")


@pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")
def test_the_sample_files_have_the_same_talkers():
    paths = sorted(Path(os.environ["TORCHDIVA_DATA"], "turns", "read").iterdir())
    assert paths
    for path in paths:
        found = sorted(read_turns(path, "team call", pytest.fail), key=lambda turn: turn.start)
        assert [turn.talker for turn in found] == [f"Speaker_{n}" for n in (1, 2, 3, 1)], path
