"""The paper's experiments in their quick mode."""

import pytest
import soundfile
import torch

from recipes.paper import case_study, extraction, five_speakers, semi_online, separation
from recipes.paper.__main__ import main
from recipes.paper.baselines import bogive_w, fastica, quickive2
from recipes.paper.study import Study
from tests.support.signals import mixture, noise

pytestmark = pytest.mark.wide


@pytest.fixture
def study(tmp_path):
    with torch.no_grad():
        yield Study(tmp_path, quick=True)


def test_only_the_static_model_splits_the_moving_voice(study):
    static, dynamic = (list(row.values()) for row in five_speakers.run(study).values())
    assert dynamic[0] == 0 < static[0]
    assert dynamic[1] > static[1] + 1
    assert (study.output / "five_speakers.png").exists()


def test_fastdiva_follows_the_theory_on_both_sides_of_gaussian(study):
    results = extraction.run(study)
    for (variant, alpha), point in results.items():
        if variant == "K = 1, rotated":
            assert point["Theory"][0] > results["K = 2", alpha]["Theory"][0]
            continue
        assert point["FastDIVA"][0] == pytest.approx(point["Theory"][0], abs=4)
        assert point["FastDIVA"][0] < point["BOGIVE_w"][0] - 10
        assert point["FastDIVA"][1] < point["QuickIVE-2"][1]
        assert (point["QuickIVE-2"][0] < -25) == (alpha < 1)


def test_c1_needs_blocks_unless_it_is_static(study):
    curves = separation.run_c1(study)["Gaussian background"]
    dynamic, static = curves["Symmetric, r, init"], curves["Symmetric FastICA"]
    assert dynamic[2] < static[2] - 10
    assert dynamic[5] == pytest.approx(static[5], abs=3)


def test_c2_needs_block_deflation_once_it_varies(study):
    curves = separation.run_c2(study)
    assert curves["Symmetric"][0.001] < curves["Block deflation, init"][0.001]
    assert curves["Block deflation, init"][0.1] < curves["Symmetric"][0.1] - 5


def test_table_1_is_near_the_paper_without_movement_and_needs_blocks_with_it(study):
    table = semi_online.run(study)
    for (window, blocks), printed in semi_online.TABLE_I.items():
        assert table[window, blocks, 0][0] == pytest.approx(printed[0][0], abs=2.5)
    assert table[500, 5, 10][0] > table[500, 1, 10][0] + 2


def test_the_case_study_writes_audio_and_a_picture(study):
    signals = case_study.run(study)
    assert signals["five_blocks"].shape == signals["microphone"].shape
    assert len(list(study.output.glob("case_study*"))) == 5
    assert (study.output / "case_study.png").stat().st_size < 300_000


def test_the_case_study_takes_one_file_for_each_channel(tmp_path):
    files = [tmp_path / f"F04_BUS.CH{channel}.wav" for channel in range(4)]
    signals = noise(5, 4000, dtype=torch.float32) / 9
    for path, signal in zip([*files, tmp_path / "F04_CAF.CH1.wav"], signals, strict=True):
        soundfile.write(path, signal, 16000, "FLOAT")
    for given in (files, files[2], tmp_path / "F04_BUS.WAV", tmp_path / "F04_BUS"):
        assert case_study.channel_files(given) == files[1:]
    assert case_study.channel_files(files[:1:-1]) == files[:1:-1]
    assert torch.equal(case_study._read(files[2]), signals[1:4])
    with pytest.raises(ValueError, match="two or more channels"):
        case_study._read(tmp_path / "F04_CAF.CH1.wav")


def test_quickive_reaches_the_newton_solution():
    spec = mixture(bins=2, frames=500, dtype=torch.complex128)[None]
    newton = fastica(1, 30).estimate(spec).next_init
    w, iterations = quickive2(spec, newton + 0.3, 1, num_iterations=100, tolerance=1e-10)
    cosine = (w.conj() * newton).sum(-1).abs() / (w.norm(dim=-1) * newton.norm(dim=-1))
    assert 1 < iterations < 100
    assert cosine.min() > 0.9999


def test_gradient_ascent_reaches_the_newton_solution():
    spec = mixture(bins=2, frames=500, dtype=torch.complex128)[None]
    newton = fastica(1, 30).estimate(spec).next_init
    w, iterations = bogive_w(spec, newton + 0.3, 1, step=2.0)
    cosine = (w.conj() * newton).sum(-1).abs() / (w.norm(dim=-1) * newton.norm(dim=-1))
    assert 10 < iterations < 1000
    assert cosine.min() > 0.9999


def test_a_missing_recording_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--recording", str(tmp_path / "gone.wav")])
    assert "gone.wav does not exist" in capsys.readouterr().err
