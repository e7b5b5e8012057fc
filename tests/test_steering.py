"""Choosing the source."""

import numpy as np
import pytest
import soundfile
import torch

from tests.support.signals import bursts, mixture, noise, relative_error
from torchdiva import FastDIVA, FrontEnd, steering
from torchdiva.cli import main
from torchdiva.simulation import c1_mixture, generalized_gaussian

SQUARE = [[0.05, 0.05], [-0.05, 0.05], [-0.05, -0.05], [0.05, -0.05]]
RATE, AZIMUTHS, LEVELS = 8000, (20.0, 150.0), (1.0, 0.4)
STFT = FrontEnd(RATE).stft
every_function = pytest.mark.parametrize("function", [steering.mpdr, steering.direction_mask])


def towards(azimuths, bins=513):
    return steering.far_field(SQUARE, torch.tensor(azimuths), sample_rate=RATE, num_bins=bins)


@pytest.fixture(scope="module")
def talkers():
    """A loud and a quiet plane wave: the (channel, time) mixture, and both at channel 0."""
    images = towards(AZIMUTHS).mT[..., None] * bursts(2, 513, 65)[:, None]
    images = STFT.inverse(images, 16384) * torch.tensor(LEVELS)[:, None, None]
    return images.sum(0) + 1e-4 * noise(4, 16384, dtype=torch.float32), images[:, 0]


@pytest.mark.wide
def test_a_plane_wave_reaches_the_nearer_microphone_first():
    a = steering.far_field([[0, 0, 0], [0.343, 0, 0]], 0.0, 60.0, sample_rate=1000, num_bins=3)
    torch.testing.assert_close((a[:, 1] / a[:, 0]).angle(), torch.pi * torch.tensor([0, 0.25, 0.5]))


@pytest.mark.wide
def test_mpdr_is_the_papers_formula():
    spec, a = mixture(dtype=torch.complex128), noise(2, 5, 3, dtype=torch.complex128, seed=5)
    steered = torch.linalg.solve(spec.movedim(0, 1) @ spec.movedim(0, 1).mH, a[..., None])[..., 0]
    expected = steered / (a.conj() * steered).sum(-1, keepdim=True)
    torch.testing.assert_close(steering.mpdr(spec, a, loading=0), expected)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.wide
def test_lcmp_recovers_the_constant_separating_vector(real):
    sources = generalized_gaussian((4, 2, 20000), 0.5, real=real, seed=0)
    truth = c1_mixture(sources, num_wanted=1, num_blocks=2, seed=1)
    w = steering.lcmp(truth.mixture, truth.mixing, loading=0)
    assert (torch.einsum("sfc,sftc->sft", w.conj(), truth.mixing) - 1).abs().max() < 1e-8
    assert relative_error(w, truth.separating[..., 0, :]) < 0.05


def test_repeated_constraints_count_once():
    spec, a = mixture(), noise(1, 5, 3, seed=5)
    repeated = a[:, :, None].expand(-1, -1, 6, -1)
    assert relative_error(steering.lcmp(spec, repeated), steering.mpdr(spec, a)) < 1e-2


@every_function
@pytest.mark.wide
def test_padding_scale_and_silence_do_not_matter(function):
    spec, a = mixture(), noise(1, 5, 3, seed=5)
    batch = torch.stack([1e7 * spec, 0 * spec])
    batch[0, ..., 100:] = torch.nan
    found, alone = function(batch, a, torch.tensor([100, 120])), function(spec[..., :100], a)
    assert relative_error(found[0, ..., : alone.shape[-1]], alone) < 1e-3
    assert found.isfinite().all()
    assert function(spec, 0 * a).isfinite().all()
    assert function(spec.to("meta"), a.to("meta")).is_meta


@every_function
def test_vectors_of_another_array_are_refused(function):
    with pytest.raises(ValueError, match=r"5 bins and 3 channels, found \(1, 5, 4\)"):
        function(mixture(), noise(1, 5, 4))


@pytest.mark.parametrize("wanted", [0, 1])
def test_the_direction_chooses_the_talker(talkers, wanted):
    spec, a = STFT(talkers[0]), towards([AZIMUTHS[wanted]])
    output = FastDIVA()(spec, mask=steering.direction_mask(spec, a), init=steering.mpdr(spec, a))
    assert relative_error(STFT.inverse(output, 16384)[0], talkers[1][wanted]) < 0.5


@pytest.fixture
def extract(talkers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", talkers[0].T, RATE, "FLOAT")
    lines = ["# x, y in metres", *(f"{x}, {y}" for x, y in SQUARE)]
    (tmp_path / "array.txt").write_text("\r\n".join(lines), encoding="utf-16")
    (tmp_path / "three.txt").write_text("\n".join(lines[:4]))
    (tmp_path / "mm.txt").write_text("0 0\n80 0\n0 80\n80 80")
    (tmp_path / "comma.txt").write_text("0,05 0.0\n0,1 0.0\n0,2 0.0\n0,3 0.0")
    np.save("a.npy", towards([150.0]).numpy())
    return lambda flags: main(["extract", "in.wav", "-o", "out.wav", *flags.split()])


@pytest.mark.parametrize(
    "flags",
    [
        "--geometry array.txt --direction 150",
        "--geometry array.txt --direction 145:5,155 --direction 20",
        "--geometry array.txt --direction 150 --window 1.5",
        "--mixing a.npy --start-only --num-iterations 1",
    ],
)
def test_flags_choose_the_quieter_talker(extract, talkers, tmp_path, flags):
    assert extract(flags) == 0
    output = torch.from_numpy(soundfile.read(min(tmp_path.glob("out*.wav")))[0])
    assert relative_error(output, talkers[1][1]) < 0.6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--direction 150", "a geometry and a direction together"),
        ("--geometry three.txt --direction 150", "3 microphones for 4 channels"),
        ("--geometry mm.txt --direction 150", "in metres"),
        ("--geometry comma.txt --direction 150", "comma.txt, line 1"),
        ("--geometry gone.txt --direction 150", "cannot read gone.txt"),
        ("--geometry array.txt --direction 10,20 --window 1.5", "longer --window"),
        ("--geometry array.txt --direction 150 --num-sources 2", "num_sources to be 1"),
        ("--mixing array.txt", "a .npy file"),
        ("--mixing a.npy --rate 16000", "1025 bins"),
    ],
)
def test_a_wrong_aim_names_its_cause(extract, capsys, flags, cause):
    assert extract(flags) != 0
    assert cause in capsys.readouterr().err
