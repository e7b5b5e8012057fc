import os
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from tests.support.recordings import (
    RATE,
    assert_extracted_from,
    load,
    mixture,
    save,
    save_channels,
    statuses,
    visible_files,
)
from torchdiva import FastDIVA
from torchdiva.corpus import Settings, extract
from torchdiva.io.audio.ffmpeg import ffmpeg_available


def test_the_tree_is_mirrored_whatever_the_names(corpus, out):
    names = ["A.WAV", "séance 1/Zoë d'Arc.Flac", "deep/er/v1.2.sph"]
    for seed, name in enumerate(names):
        save(corpus / name, mixture(seed=seed), format="NIST" if "sph" in name else None)
    (corpus / "notes.txt").write_text("not audio")
    (corpus / "._A.WAV").write_text("left by macOS")
    (corpus / "deep" / "loop").symlink_to(corpus)
    extract(corpus, out)
    outputs = [str(Path(name).with_suffix(".wav")) for name in names]
    assert visible_files(out) == sorted([*outputs, "report.jsonl"])
    for seed, name in enumerate(outputs):
        assert_extracted_from(out / name, mixture(seed=seed))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_not_unicode_is_extracted_and_resumed(corpus, out):
    name = os.fsdecode(b"caf\xe9")
    save(corpus / "a.wav").rename(corpus / f"{name}.wav")
    assert statuses(extract(corpus, out)) == {name: "done"}
    assert statuses(extract(corpus, out)) == {name: "skipped"}


def test_an_output_folder_inside_the_input_is_not_read(corpus):
    save(corpus / "a.wav")
    extract(corpus, corpus / "out")
    assert statuses(extract(corpus, corpus / "out")) == {"a": "skipped"}


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("talk.CH{}.wav", "talk"),
        ("talk_ch{:02}.flac", "talk"),
        ("talk/mic{}.wav", "talk"),
        ("ES2002a.Array1-{:02}.wav", "ES2002a.Array1"),
        ("AMI_WSJ20-Array1-{}_T10c0201.wav", "AMI_WSJ20-Array1_T10c0201"),
        ("ZOOM0001_Tr{}.WAV", "ZOOM0001"),
        ("ch{}.wav", "corpus"),
    ],
)
@pytest.mark.sampled(3)
def test_channel_files_are_grouped_in_numeric_order(corpus, out, capsys, pattern, name):
    samples = mixture(num_channels=3)
    paths = save_channels(corpus, pattern, samples, first=9)
    (report,) = extract(corpus, out)
    assert (report.name, report.channels) == (name, [9, 10, 11])
    assert_extracted_from(out / f"{name}.wav", samples)
    assert f"{name}: grouped {', '.join(path.name for path in paths)}" in capsys.readouterr().out


def test_arrays_and_multichannel_files_stay_apart(corpus, out):
    for array in (1, 2):
        save_channels(corpus, f"m.Array{array}-{{:02}}.wav", mixture())
        save(corpus / f"take_mic{array}.wav")
    expected = dict.fromkeys(["m.Array1", "m.Array2", "take_mic1", "take_mic2"], "done")
    assert statuses(extract(corpus, out)) == expected


def test_a_recorders_stereo_tracks_stay_apart_from_its_mono_ones(corpus, out):
    save_channels(corpus, "ZOOM0001_Tr{}.WAV", mixture(num_channels=2))
    save(corpus / "ZOOM0001_Tr34.WAV", mixture(num_channels=2))
    assert statuses(extract(corpus, out)) == {"ZOOM0001": "done", "ZOOM0001_Tr34": "done"}


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        ("ch2 ch1 ch3", [2, 1, 3]),
        ("take7_9 take7_10 take7_1", [9, 10, 1]),
        ("left right centre", [0, 1, 2]),
        ("2/a 1/a 3/a", [2, 1, 3]),
    ],
)
def test_mono_files_for_one_output_file_are_its_channels_in_order(corpus, out, names, numbers):
    paths = [save(corpus / f"{n}.wav", x) for n, x in zip(names.split(), mixture().T, strict=True)]
    (report,) = extract(paths, out / "voice.wav")
    assert report.channels == numbers
    assert_extracted_from(out / "voice.wav", mixture())


def test_channels_and_reference_go_by_the_numbers_in_the_names(corpus, out):
    samples = mixture(num_channels=4)
    save_channels(corpus, "talk.CH{}.wav", samples)
    (corpus / "talk.CH0.wav").write_text("an unused channel is never opened")
    extract(corpus, out, settings=Settings(channels=(1, 3, 4), ref_channel=3))
    assert_extracted_from(out / "talk.wav", samples[:, [0, 2, 3]], layer=FastDIVA(ref_channel=1))


def test_channels_of_one_file_count_from_zero(corpus, out):
    save(corpus / "a.wav")
    extract(corpus, out, settings=Settings(channels=(2, 0)))
    assert_extracted_from(out / "a.wav", mixture()[:, [2, 0]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channels": (1, 7)}, "no channel 7, only 0, 1, 2"),
        ({"ref_channel": 3}, "no reference channel 3"),
        ({"num_sources": 4}, "too few for 4 sources"),
        ({"num_blocks": 100}, "16 frames are too few for --num-blocks 100"),
    ],
)
def test_asking_for_more_than_a_recording_has_fails_it(corpus, out, options, cause):
    (report,) = extract(save(corpus / "a.wav"), out, settings=Settings(**options))
    assert cause in report.error


def test_channel_files_a_few_samples_apart_are_aligned(corpus, out):
    samples = mixture()
    save_channels(corpus, "a.CH{}.wav", samples)
    save(corpus / "a.CH1.wav", samples[:-5, 0])
    samples[-5:, 0] = 0
    extract(corpus, out)
    assert_extracted_from(out / "a.wav", samples)


@pytest.mark.parametrize(
    ("name", "samples", "rate", "cause"),
    [
        ("a.CH2.wav", mixture()[:, 1], 8000, "sample rates differ"),
        ("a.CH2.wav", mixture()[:4000, 1], RATE, "lengths differ"),
        ("a.CH2.wav", mixture(), RATE, "3 channel"),
        ("a.CH02.wav", mixture()[:, 1], RATE, "both claim"),
    ],
)
def test_a_channel_file_that_does_not_fit_is_named(corpus, out, name, samples, rate, cause):
    save_channels(corpus, "a.CH{}.wav", mixture())
    save(corpus / name, samples, rate)
    (report,) = extract(corpus, out)
    assert cause in report.error
    assert name in report.error


def test_every_container_gives_the_same_result(corpus, out):
    forms = [("WAV", "PCM_32", "BIG"), ("WAVEX", "FLOAT", "FILE"), ("RF64", "PCM_24", "FILE")]
    forms += [("FLAC", "PCM_16", "FILE"), ("NIST", "PCM_16", "FILE")]
    paths = [save(corpus / f"{f}.wav", format=f, subtype=s, endian=e) for f, s, e in forms]
    results = [load(out / extract(path, out)[0].outputs[0]) for path in paths]
    for result in results[1:]:
        np.testing.assert_array_equal(result, results[0])


def test_rates_and_channel_counts_can_be_mixed(corpus, out):
    kinds = [(8000, 2), (16_000, 2), (16_000, 5), (44_100, 3), (96_000, 3)]
    for rate, count in kinds:
        save(corpus / f"{rate}-{count}.wav", mixture(1.5, count), rate)
    extract(corpus, out)
    for rate, count in kinds:
        assert_extracted_from(out / f"{rate}-{count}.wav", mixture(1.5, count), rate)


def test_resampling_comes_before_extraction(corpus, out):
    from torchdiva.io.audio.resampling import Resampler

    samples = torch.tensor(mixture(1.5).T).float()
    save(corpus / "a.wav", samples.T, 48_000)
    extract(corpus, out, settings=Settings(rate=RATE))
    resampled = Resampler(48_000, RATE, 24_000).read(lambda a, b: samples[:, a:b], 0, 8000)
    assert_extracted_from(out / "a.wav", resampled.numpy().T)


@pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")
@pytest.mark.skipif(not ffmpeg_available(), reason="needs FFmpeg and torchcodec")
@pytest.mark.wide
def test_unusual_files_are_processed_or_refused_with_their_cause(out):
    reports = extract(Path(os.environ["TORCHDIVA_DATA"], "formats"), out)
    assert len(reports) == 23
    for report in reports:
        if "1ch" in report.name:
            assert "is mono" in report.error
        elif report.name.endswith(("36bit", "45bit", "53bit")):
            assert "unimplemented format" in report.error
        else:
            assert report.status == "done"
            assert soundfile.info(out / report.outputs[0]).duration == report.duration
