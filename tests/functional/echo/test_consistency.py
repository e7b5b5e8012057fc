import torch

from tests.support.signals import noise, relative_error
from torchdiva.functional.echo.consistency import nearest_consistent
from torchdiva.nn.stft import STFT


def test_any_stretch_of_a_real_signal_stays():
    spec = STFT(8)(noise(2, 400, dtype=torch.float64))[..., 5:12]
    assert relative_error(nearest_consistent(spec), spec) < 1e-12


def test_most_of_a_random_error_goes():
    error = noise(2, 33, 100)
    assert 0.4 < nearest_consistent(error).norm() / error.norm() < 0.6
