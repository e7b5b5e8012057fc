import pytest

from tests.support.recordings import (
    assert_extracted_from,
    mixture,
    save,
    save_channels,
    statuses,
    visible_files,
)
from tests.support.texts import FORMS
from torchdiva.corpus import CorpusError, Settings, extract


def write_list(folder, *lines):
    (folder / "wav.scp").write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return folder / "wav.scp"


@pytest.mark.parametrize("encode", FORMS.values(), ids=FORMS)
@pytest.mark.sampled(3)
def test_a_list_in_any_form_is_answered_by_a_sorted_clean_one(corpus, out, encode):
    first, second = save(corpus / "my café  1.wav"), save(corpus / "2.wav", mixture(seed=2))
    (corpus / "wav.scp").write_bytes(encode(f"zoë {first}\nabe {second}\n"))
    extract(corpus / "wav.scp", out)
    assert (out / "wav.scp").read_bytes() == f"abe {out}/abe.wav\nzoë {out}/zoë.wav\n".encode()
    assert_extracted_from(out / "zoë.wav", mixture())


def test_a_legacy_code_page_is_refused_by_line(corpus, out):
    (corpus / "wav.scp").write_bytes("a a.wav\nb café.wav\n".encode("cp1252"))
    with pytest.raises(CorpusError, match=r"line 2.*UTF-8"):
        extract(corpus / "wav.scp", out)


def test_relative_paths_start_at_the_working_folder_or_the_list(corpus, out, monkeypatch):
    save(corpus / "a.wav")
    monkeypatch.chdir(corpus.parent)
    reports = extract(write_list(corpus, "one corpus/a.wav", 'two "a.wav"'), out.name)
    assert statuses(reports) == {"one": "done", "two": "done"}
    assert (out / "wav.scp").read_text().startswith(f"one {out}/one.wav")


def test_channels_are_grouped_by_id_or_by_line(corpus, out):
    paths = save_channels(corpus, "{}.wav", mixture())
    by_id = [f"a.CH{n} {path}" for n, path in enumerate(paths)]
    extract(write_list(corpus, *by_id, f"b {' '.join(map(str, paths))}"), out)
    assert_extracted_from(out / "a.wav", mixture())
    assert_extracted_from(out / "b.wav", mixture())


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("touch {corpus}/ran |", "line 1 is a shell pipeline, which is never run; list"),
        ("", "line 1 has an id but no path"),
        ("raw.ark:17", "Kaldi archive"),
        ("gone.wav", "gone.wav: No such file"),
    ],
)
def test_a_bad_entry_fails_alone(corpus, out, entry, cause):
    listing = write_list(
        corpus, f"bad {entry.format(corpus=corpus)}", f"ok {save(corpus / 'a.wav')}"
    )
    bad, _ = extract(listing, out)
    assert cause in bad.error
    assert not (corpus / "ran").exists()
    assert (out / "wav.scp").read_text() == f"ok {out}/ok.wav\n"


def test_no_id_writes_outside_the_output_folder(tmp_path, corpus, out):
    audio = save(corpus / "a.wav")
    unsafe = ["../up", "a/../../up", f"{tmp_path}/root", "..\\up", "C:up", "..", "x" * 300, "a\0b"]
    reports = extract(write_list(corpus, *(f"{key} {audio}" for key in [*unsafe, "spk/1"])), out)
    assert statuses(reports) == {**dict.fromkeys(unsafe, "failed"), "spk/1": "done"}
    written = ["out/.lists.json", "out/report.jsonl", "out/spk/1.wav", "out/wav.scp"]
    assert visible_files(tmp_path) == ["corpus/a.wav", "corpus/wav.scp", *written]


def test_each_source_gets_a_line_also_when_it_was_skipped(corpus, out):
    listing = write_list(corpus, f"a {save(corpus / 'a.wav')}")
    for _ in range(2):
        extract(listing, out, settings=Settings(num_sources=2))
        lines = (out / "wav.scp").read_text().splitlines()
        assert lines == [f"a.source{n} {out}/a.source{n}.wav" for n in (1, 2)]


def test_a_repeated_id_is_refused(corpus, out):
    with pytest.raises(CorpusError, match="would share the output"):
        extract(write_list(corpus, "a 1.wav", "a 2.wav"), out)


def test_the_list_is_not_overwritten_by_its_answer(corpus):
    with pytest.raises(CorpusError, match=r"would overwrite the input .*wav\.scp"):
        extract(write_list(corpus, f"key {save(corpus / 'a.wav')}"), corpus)


def test_an_empty_list_is_refused(corpus, out):
    with pytest.raises(CorpusError, match="lists no recordings"):
        extract(write_list(corpus, ""), out)


def test_an_id_may_start_like_a_comment(corpus, out):
    audio = save(corpus / "a.wav")
    lines = "# made today", "#made today", "##", f"# old {audio}", f"#1 {audio}", "#2 gone.wav"
    assert statuses(extract(write_list(corpus, *lines), out)) == {"#1": "done", "#2": "failed"}


def test_a_folder_that_a_list_cannot_name_is_refused(corpus, out):
    with pytest.raises(CorpusError, match="line break"):
        extract(write_list(corpus, f"a {save(corpus / 'a.wav')}"), out / "two\nlines")
    assert not out.exists()
