"""What the user made or edited is never replaced unasked, and an edited input is noticed."""

import gzip
import json
import os
import shutil
import time

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from tests.support.meetings import assert_is_kaldi_folder, rttm, table, write
from tests.support.recordings import mixture, save, statuses, visible_files
from torchdiva.cli import main
from torchdiva.corpus import CorpusError, extract, read_reports
from torchdiva.corpus.finding import contents
from torchdiva.corpus.finding.recording import _sample_bytes
from torchdiva.corpus.running import diarizing
from torchdiva.demo import comparison
from torchdiva.diarization import TalkerTurn


@pytest.fixture
def room(corpus):
    return save(corpus / "room.wav", mixture(1))


@pytest.fixture
def found(monkeypatch):
    """The turns that diarisation gives, of which the list can be changed."""
    turns = [TalkerTurn(0, 0, 8000), TalkerTurn(1, 8000, 16000)]
    monkeypatch.setattr(diarizing, "find_turns", lambda *_, **__: turns)
    return turns


def spoken(folder, name="room", words="hello", talker="ann"):
    return write(folder / f"{name}.stm", f"{name} 1 {talker} 0 0.5 {words}")


def snapshot(folder):
    return {name: (folder / name).read_bytes() for name in visible_files(folder)}


def silence(path, start=100):
    """In place, and with the size and the time of modification kept."""
    status = path.stat()
    with path.open("rb+") as stream:
        stream.seek(start)
        stream.write(bytes(600))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def assert_refused(out, cause, *arguments, **options):
    before = snapshot(out)
    with pytest.raises(CorpusError, match=cause):
        extract(*arguments, **options)
    assert snapshot(out) == before


@pytest.mark.parametrize("name", ["text", "utt2spk", "spk2utt", "wav.scp", "room.png"])
def test_a_file_made_by_hand_stops_the_run_before_any_work(corpus, room, out, name):
    out.mkdir()
    write(out / name, "mine all mine")
    assert_refused(out, f"{name} was not written", room, out, turns=spoken(corpus), plot=True)
    extract(room, out, turns=spoken(corpus), plot=True, overwrite=True)
    assert b"all mine" not in (out / name).read_bytes()
    write(out / name, "mine all mine")
    assert_refused(out, name, room, out, turns=spoken(corpus), plot=True)


def test_diarisation_does_not_start_beside_the_users_lists(room, out, found):
    out.mkdir()
    write(out / "utt2spk", "u1 ann")
    assert_refused(out, "utt2spk was not written", room, out, diarize=True)


def test_an_edited_list_is_kept_and_our_own_is_updated(corpus, room, out):
    for words in ("hello", "hullo"):
        extract(room, out, turns=spoken(corpus, words=words))
    assert list(table(out / "text").values()) == ["hullo"]
    write(out / "text", (out / "text").read_text().replace("hullo", "corrected"))
    assert_refused(out, "text was edited", room, out, turns=spoken(corpus))


def test_the_users_text_may_stand_beside_turns_without_words(corpus, room, out, found):
    extract(room, out, diarize=True)
    mine = write(out / "text", *(f"{key} mine" for key in table(out / "utt2spk"))).read_text()
    extract(save(corpus / "b.wav", mixture(1)), out, diarize=True)
    assert (out / "text").read_text() == mine


def test_the_lists_of_an_earlier_release_are_told_from_edited_ones(corpus, room, out):
    extract(room, out, turns=spoken(corpus))
    (out / ".lists.json").unlink()
    moved = shutil.copytree(out, out.with_name("moved"))
    assert [r.status for r in extract(room, moved, turns=spoken(corpus))] == ["skipped"]
    assert_is_kaldi_folder(moved)
    for name, old in (("text", "hello"), ("utt2spk", " ann")):
        before = (out / name).read_text()
        (out / name).write_text(before.replace(old, " Bo"))
        assert_refused(out, name, room, out, turns=spoken(corpus))
        (out / name).write_text(before)


@pytest.mark.parametrize("names", ["ab", ("spk", "spk-0")])
def test_two_runs_leave_the_lists_of_one_joint_run(corpus, out, found, names):
    paths = [save(corpus / f"{name}.wav", mixture(1, seed=n)) for n, name in enumerate(names)]
    extract(paths, joint := out.with_name("joint"), diarize=True)
    for path in [*paths, paths[0]]:
        extract(path, out, diarize=True)
    assert_is_kaldi_folder(out)
    assert len(table(out / "spk2utt")) == 4
    for name in ("wav.scp", "utt2spk", "spk2utt"):
        assert (out / name).read_text() == (joint / name).read_text().replace(str(joint), str(out))


def test_the_words_of_an_earlier_run_stay_listed(corpus, room, out):
    extract(save(corpus / "a.wav"), out, turns=spoken(corpus, "a"))
    for end in (0.5, 0.6):
        extract(room, out, turns=rttm(corpus, ("bo", 0, end)))
    assert_is_kaldi_folder(out)
    assert table(out / "text") == {
        "a-ann-00000000-00000500": "hello",
        "room-bo-00000000-00000600": "",
    }


def test_a_list_is_answered_as_it_is_unless_it_shares_the_folder(tmp_path, room, out):
    def run(folder, *keys):
        (folder := tmp_path / folder).mkdir(exist_ok=True)
        write(folder / "utt2spk", *(f"{key} {key}" for key in keys))
        extract(write(folder / "wav.scp", *(f"{key} {room}" for key in keys)), out)
        assert_is_kaldi_folder(out)
        return "".join(table(out / "wav.scp"))

    runs = [("one", "a", "b"), ("one", "a"), ("two", "c"), ("one", "a"), ("two", "c")]
    assert [run(*each) for each in runs] == ["ab", "a", "ac", "ac", "ac"]


def test_manifests_are_joined_and_the_users_is_kept(tmp_path, room, out):
    lhotse = pytest.importorskip("lhotse", exc_type=ImportError)
    for key in "ab":
        (path := tmp_path / key / "all.jsonl.gz").parent.mkdir()
        lhotse.RecordingSet([lhotse.Recording.from_file(room, key)]).to_file(path)
        extract(path, out)
        (out / ".lists.json").unlink()  # As an earlier release leaves it.
    assert [each.id for each in lhotse.load_manifest(out / path.name)] == ["a", "b"]
    (out / path.name).write_bytes(gzip.compress(b'{"id": "mine"}'))
    assert_refused(out, "all.jsonl.gz was not written", path, out)


@pytest.mark.parametrize("name", ["one.wav", "one.flac"])
def test_a_single_output_replaces_only_our_own_or_an_empty_file(room, out, name):
    path = save(out / name)
    assert_refused(out, "not written by torchdiva", room, path)
    path.write_bytes(b"")
    assert [extract(room, path)[0].status for _ in range(2)] == ["done", "done"]
    silence(path, 2000)
    assert_refused(out, "was edited", room, path)
    assert extract(room, path, overwrite=True)[0].status == "done"


def test_a_broken_link_is_the_users(room, out):
    out.mkdir()
    (out / "room.wav").symlink_to("elsewhere.wav")
    assert_refused(out, "not written by torchdiva", room, out)


def test_a_missing_picture_does_not_cost_the_edits_of_its_audio(room, out):
    extract(room, out)
    silence(out / "room.wav", 2000)
    assert statuses(extract(room, out)) == {"room": "skipped"}
    assert_refused(out, "was edited", room, out, plot=True)


def test_a_picture_is_a_valid_png_that_is_told_from_the_users(room, out):
    for _ in range(2):
        extract(room, out / "a.wav", plot=True)
    Image.open(out / "a.png").verify()
    Figure().savefig(out / "a.png")
    assert_refused(out, "a.png was not written", room, out / "a.wav", plot=True)
    Figure(figsize=(11, 5)).savefig(out / "a.png", dpi=120)  # As an earlier release drew it.
    assert extract(room, out / "a.wav", plot=True)[0].status == "done"


def test_an_edited_track_is_neither_replaced_nor_removed(corpus, room, out):
    turns = rttm(corpus, ("ann", 0, 0.5))
    extract(room, out, turns=turns, tracks=True)
    silence(track := out / "tracks/room.ann.wav", 2000)
    assert_refused(out, "was edited", room, out, turns=rttm(corpus, ("ann", 0, 1)), tracks=True)
    extract(room, out, turns=rttm(corpus, ("bo", 0, 1)), tracks=True, overwrite=True)
    assert track.exists()


@pytest.mark.parametrize("name", ["mixture.wav", "conversation_2.wav", "before_and_after.jpg"])
def test_the_demo_stops_at_a_file_of_the_users(tmp_path, capsys, monkeypatch, name):
    monkeypatch.delattr(comparison, "make_scene")
    write(tmp_path / name, "mine")
    assert main(["demo", "-o", str(tmp_path)]) == 1
    assert f"{name} was not written by torchdiva" in capsys.readouterr().err


def test_an_edit_in_place_is_noticed(room, out):
    time.sleep(0.05)  # A younger file gets no stamp.
    assert extract(room, out)[0].input_stamp
    silence(room)
    assert_refused(out, "other audio", room, out)


def test_the_same_samples_saved_later_are_the_same_audio(room, out):
    extract(save(room, subtype="FLOAT"), out)
    content = bytearray(room.read_bytes())
    content[content.index(b"PEAK") + 12] ^= 1  # The time at which it was saved.
    room.write_bytes(content)
    assert statuses(extract(room, out)) == {"room": "skipped"}


def test_resuming_reads_only_what_was_copied_and_that_once(corpus, room, out, monkeypatch):
    def files_read(source):
        monkeypatch.setattr(contents, "_digests", {})  # As in a new process.
        read.clear()
        assert statuses(extract(source, out)) == {"room": "skipped"}
        return len(read)

    read, digest = [], contents._file_digest
    copy = shutil.copytree(corpus, corpus.with_name("copy"))
    time.sleep(0.05)
    extract(corpus, out)
    monkeypatch.setattr(contents, "_file_digest", lambda path: read.append(path) or digest(path))
    assert [files_read(source) for source in (corpus, copy, copy)] == [0, 1, 0]
    assert statuses(read_reports(out)) == {"room": "done"}


def test_an_older_report_keeps_its_fingerprint_and_notices_later_edits(room, out, capsys):
    extract(room, out)
    entry = json.loads((out / "report.jsonl").read_text())
    del entry["input_digest"], entry["input_stamp"]
    entry["fingerprint"] = contents.short_digest(b"(0.0, None)" + _sample_bytes(room))
    write(out / "report.jsonl", json.dumps(entry))
    os.utime(out / "room.wav", (0, 0))
    (report,) = extract(room, out)
    assert "like room, that may have been edited" in capsys.readouterr().err
    assert (report.status, report.fingerprint) == ("skipped", entry["fingerprint"])
    silence(room)
    assert_refused(out, "other audio", room, out)


def test_the_turns_of_audio_that_was_silenced_go_with_overwrite(room, out, found):
    extract(room, out, diarize=True)
    save(room, np.zeros_like(mixture(1)))
    found.clear()
    assert_refused(out, "other audio.*--overwrite", room, out, diarize=True)
    extract(room, out, diarize=True, overwrite=True)
    assert (list(out.glob("*.wav")), table(out / "wav.scp"), read_reports(out)) == ([], {}, [])
