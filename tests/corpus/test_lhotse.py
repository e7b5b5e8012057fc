import sys

import numpy as np
import pytest

from tests.support.recordings import (
    RATE,
    assert_extracted_from,
    load,
    mixture,
    save_channels,
    statuses,
)
from torchdiva.corpus import CorpusError, Settings, extract

pytestmark = pytest.mark.wide

lhotse = pytest.importorskip("lhotse", exc_type=ImportError)

SAMPLES = mixture(1.0)


@pytest.fixture
def recording(corpus):
    """One file per channel, as lhotse's recipes for CHiME and AMI list them."""
    paths = save_channels(corpus, "{}.wav", SAMPLES)
    sources = [lhotse.AudioSource("file", [n], str(path)) for n, path in enumerate(paths, start=1)]
    return lhotse.Recording("meeting", sources, RATE, len(SAMPLES), 1.0)


@pytest.fixture
def cut(recording):
    words = lhotse.SupervisionSegment("s", "meeting", 0.1, 0.3, [1, 2, 3], text="hello")
    return lhotse.MultiCut(
        "c", 0.25, 0.5, [1, 2, 3], supervisions=[words], recording=recording, custom={"room": 7}
    )


def write_manifest(path, *items):
    kind = lhotse.RecordingSet if isinstance(items[0], lhotse.Recording) else lhotse.CutSet
    kind.from_items(items).to_file(path)
    return path


@pytest.mark.parametrize("name", ["r.jsonl.gz", "r.jsonl", "r.json", "r.yaml"])
def test_recordings_are_answered_by_recordings(corpus, out, recording, name):
    extract(write_manifest(corpus / name, recording), out)
    answer = lhotse.load_manifest(out / name)
    lhotse.validate(answer, read_data=True)
    assert isinstance(answer, lhotse.RecordingSet)
    assert_extracted_from(answer["meeting"].sources[0].source, SAMPLES)


def test_a_cut_is_extracted_alone_and_keeps_its_supervisions(corpus, out, cut):
    extract(write_manifest(corpus / "cuts.jsonl.gz", cut), out)
    (answer,) = lhotse.load_manifest(out / "cuts.jsonl.gz")
    lhotse.validate(answer, read_data=True)
    assert (answer.id, answer.duration, answer.room) == ("c", 0.5, 7)
    assert [(s.start, s.duration, s.text) for s in answer.supervisions] == [(0.1, 0.3, "hello")]
    assert_extracted_from(out / "c.wav", cut.load_audio().T)
    np.testing.assert_array_equal(answer.load_audio()[0], load(out / "c.wav"))


def test_what_runs_beside_a_cut_is_shifted_with_it(corpus, out, cut):
    with lhotse.NumpyFilesWriter(corpus) as writer:
        cut.labels = writer.store_array("k", np.arange(100), frame_shift=0.01, temporal_dim=0)
    cut.target_recording = cut.enrolment = cut.recording
    cut.enrolment_unaligned = True
    cut.supervisions[0].alignment = {"word": [lhotse.supervision.AlignmentItem("hello", 0.35, 0.3)]}
    for _ in range(2):
        extract(write_manifest(corpus / "cuts.jsonl", cut), out)
        (answer,) = lhotse.load_manifest(out / "cuts.jsonl")
        np.testing.assert_array_equal(answer.load_target_recording(), cut.load_target_recording())
        np.testing.assert_array_equal(answer.load_enrolment(), cut.load_enrolment())
        np.testing.assert_array_equal(answer.load_labels(), np.arange(25, 75))
        assert answer.supervisions[0].alignment["word"][0].start == pytest.approx(0.1)


@pytest.mark.parametrize("name", ["deep.jsonl", "deep.yaml"])
def test_a_deeply_nested_manifest_is_refused(corpus, out, name):
    (corpus / name).write_text("[" * 2000)
    with pytest.raises(CorpusError, match="nested too deeply"):
        extract(corpus / name, out)


def test_several_sources_and_images_give_valid_cuts(corpus, out, cut):
    settings = Settings(num_sources=2, scaling="images")
    extract(write_manifest(corpus / "cuts.jsonl", cut), out, settings=settings)
    answer = lhotse.load_manifest(out / "cuts.jsonl")
    lhotse.validate(answer, read_data=True)
    assert [(c.id, c.num_channels) for c in answer] == [("c.source1", 3), ("c.source2", 3)]


def test_a_mono_cut_needs_channels_from_its_recording(corpus, out, recording):
    path = write_manifest(corpus / "cuts.jsonl", lhotse.MonoCut("c", 0, 1, 2, recording=recording))
    assert "--channels" in extract(path, out)[0].error
    extract(path, out, settings=Settings(channels=(1, 3)))
    assert_extracted_from(out / "c.wav", SAMPLES[:, [0, 2]])


def test_a_manifest_saved_on_windows_reads_like_a_clean_one(corpus, out, recording):
    path = write_manifest(corpus / "r.jsonl", recording)
    path.write_bytes(f"\r\n{path.read_text().strip()}\r\n\r\n".encode("utf-16"))
    assert statuses(extract(path, out)) == {"meeting": "done"}


def test_cuts_that_are_not_stretches_of_files_fail_alone(corpus, out, cut, recording):
    command = lhotse.AudioSource("command", [1, 2, 3], f"touch {corpus}/ran")
    piped = lhotse.utils.fastcopy(recording, sources=[command])
    causes = {
        "pipeline": lhotse.utils.fastcopy(cut, recording=piped),
        "transforms": cut.resample(8000),
        "MixedCut": cut.pad(2.0),
        "outside": lhotse.utils.fastcopy(cut, start=0.9),
    }
    bad = [item.with_id(cause) for cause, item in causes.items()]
    reports = extract(write_manifest(corpus / "cuts.jsonl", cut, *bad), out)
    assert {report.name for report in reports if report.name in (report.error or "")} == set(causes)
    assert [answer.id for answer in lhotse.load_manifest(out / "cuts.jsonl")] == ["c"]
    assert not (corpus / "ran").exists()


@pytest.mark.parametrize(
    "line", ["{", "7", '{"id": "s", "recording_id": "r", "start": 0, "duration": 1}']
)
def test_what_is_no_recording_or_cut_is_refused_by_line(corpus, out, line):
    (corpus / "x.jsonl").write_text(f"\n{line}\n")
    with pytest.raises(CorpusError, match=r"x\.jsonl, line 2"):
        extract(corpus / "x.jsonl", out)


def test_without_lhotse_the_error_says_what_to_install(corpus, out, recording, monkeypatch):
    path = write_manifest(corpus / "r.jsonl", recording)
    monkeypatch.setitem(sys.modules, "lhotse", None)
    with pytest.raises(CorpusError, match=r"torchdiva\[lhotse\]"):
        extract(path, out)
