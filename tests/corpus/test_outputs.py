import json
import sys

import pytest

from tests.support.recordings import assert_extracted_from, load, mixture, save, visible_files
from torchdiva import FastDIVA, FrontEnd
from torchdiva.corpus import CorpusError, Settings, extract, read_reports
from torchdiva.source_models import Neural


def test_the_report_describes_each_recording(corpus, out):
    samples = mixture(num_channels=4)
    samples[:, 2] = 0.01
    save(corpus / "a.wav", samples)
    returned = extract(corpus, out, settings=Settings(num_iterations=3))
    entry = json.loads((out / "report.jsonl").read_text())
    assert (entry["format_version"], entry["name"], entry["status"]) == (1, "a", "done")
    assert (entry["duration"], entry["dead_channels"]) == (0.5, [2])
    assert (entry["inputs"], entry["outputs"]) == ([str(corpus / "a.wav")], ["a.wav"])
    assert entry["settings"]["num_iterations"] == 3
    assert read_reports(out) == returned


def test_a_dead_reference_microphone_does_not_silence_the_output(corpus, out, capsys):
    samples = mixture(num_channels=4)
    samples[:, 0] = 0
    (report,) = extract(save(corpus / "a.wav", samples), out)
    assert (report.dead_channels, report.reference_channels) == ([0], [1])
    assert "a: channel 1 stood in for the reference, 0" in capsys.readouterr().err
    assert load(out / "a.wav").std() > 0.3 * samples[:, 1].std()


@pytest.mark.parametrize("window", [40, 2], ids=["batched", "windowed"])
def test_a_channel_that_drops_out_is_reported_as_faulty(corpus, out, window):
    samples = mixture(4.0, num_channels=4)
    samples[30_000:, 2] = 0
    settings = Settings(channels=(3, 2, 1), window=window)
    (report,) = extract(save(corpus / "a.wav", samples), out, settings=settings)
    assert (report.dead_channels, report.faulty_channels) == ([], [2])
    assert (report.reference_channels, report.is_one_signal) == ([3], False)


def test_copies_of_one_channel_are_pointed_out(corpus, out, capsys):
    (report,) = extract(save(corpus / "a.wav", mixture()[:, [0, 0]]), out)
    assert report.is_one_signal
    assert "a: all channels are copies of one" in capsys.readouterr().err


@pytest.mark.parametrize("num_channels", [1, 3])
def test_dereverberation_is_the_front_ends_and_takes_a_mono_file(corpus, out, num_channels):
    samples = mixture(1.5, num_channels)
    extract(save(corpus / "a.wav", samples), out, settings=Settings(dereverberate=True))
    assert_extracted_from(out / "a.wav", samples, dereverberate=True)


def test_a_checkpoint_remembers_that_it_dereverberates(corpus, out):
    layer = FastDIVA(source_model=Neural(width=2))
    FrontEnd(16000, layer, dereverberate=True).save(corpus / "dry.pt")
    (report,) = extract(save(corpus / "a.wav"), out, settings=Settings(model=corpus / "dry.pt"))
    assert report.settings["dereverberate"]
    assert_extracted_from(out / "a.wav", mixture(), layer=layer, dereverberate=True)


def test_reports_of_the_first_format_keep_opening(out):
    out.mkdir()
    (out / "report.jsonl").write_text(
        '{"format_version": 1, "name": "a", "status": "failed", "error": "x", "later": 0}\n'
    )
    assert [(r.name, r.status, r.error) for r in read_reports(out)] == [("a", "failed", "x")]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"format_version": 2, "name": "a", "status": "done"}', "newer"),
        ('{"accuracy": 0.9}', "not a torchdiva report"),
        ("my notes", "not a torchdiva report"),
    ],
)
def test_a_report_that_is_not_understood_is_left_alone(corpus, out, line, cause):
    out.mkdir()
    (out / "report.jsonl").write_text(line)
    with pytest.raises(CorpusError, match=cause):
        extract(save(corpus / "a.wav"), out)
    assert (out / "report.jsonl").read_text() == line


def test_each_source_has_a_file_as_long_as_the_input(corpus, out):
    save(corpus / "a.wav", mixture()[:7777])
    extract(corpus, out, settings=Settings(num_sources=2))
    assert visible_files(out) == ["a.source1.wav", "a.source2.wav", "report.jsonl"]
    assert [load(out / f"a.source{n}.wav").shape for n in (1, 2)] == [(7777,)] * 2


def test_images_keep_all_channels(corpus, out):
    extract(save(corpus / "a.wav"), out, settings=Settings(scaling="images"))
    assert_extracted_from(out / "a.wav", mixture(), layer=FastDIVA(scaling="images"))


def test_clipping_is_counted_and_announced(corpus, out, capsys):
    save(corpus / "a.wav", 100 * mixture(), subtype="FLOAT")
    (report,) = extract(corpus, out, settings=Settings(encoding="pcm16"))
    assert report.clipped_samples > 0
    assert f"a: {report.clipped_samples} samples clipped" in capsys.readouterr().err


@pytest.mark.wide
def test_a_picture_is_drawn_also_for_what_was_finished_without_one(corpus, out):
    save(corpus / "cost $_$ 会議.wav")
    extract(corpus, out)
    assert [report.status for report in extract(corpus, out, plot=True)] == ["done"]
    assert (out / "cost $_$ 会議.png").read_bytes().startswith(b"\x89PNG")
    assert [report.status for report in extract(corpus, out, plot=True)] == ["skipped"]


@pytest.mark.parametrize("other", ["a.flac", "A.wav", "a.WAV"])
def test_inputs_that_would_share_an_output_are_refused_before_any_work(corpus, out, other):
    paths = [save(corpus / "1" / "a.wav"), save(corpus / "2" / other)]
    with pytest.raises(CorpusError, match=f"a.wav.*{other}.*would share"):
        extract([save(corpus / "fine.wav"), *paths], out)
    assert not out.exists()


@pytest.mark.parametrize("output", ["corpus/a.wav", "corpus", "link/a.wav", "corpus/../corpus"])
def test_an_input_is_never_overwritten(tmp_path, corpus, output):
    before = save(corpus / "a.wav").read_bytes()
    (tmp_path / "link").symlink_to(corpus)
    for source in (corpus, corpus / "a.wav"):
        with pytest.raises(CorpusError, match="input"):
            extract(source, tmp_path / output, overwrite=True)
    assert (corpus / "a.wav").read_bytes() == before


def test_progress_shows_on_a_terminal_only(corpus, out, capsys, monkeypatch):
    extract(save(corpus / "a.wav"), out)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    extract(corpus, out, overwrite=True)
    assert "real-time factor" in capsys.readouterr().err
