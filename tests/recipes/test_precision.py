"""Single precision beside double, as the benchmark measures it."""

import pytest

from recipes.benchmarks import precision
from torchdiva.demo.scene import make_scene

pytestmark = pytest.mark.wide


@pytest.mark.parametrize("seconds", [(0, 4), (4, 7)], ids=str)
def test_single_precision_gives_the_gradient_of_double_on_speech(seconds):
    scene, span = make_scene(), slice(*(16000 * time for time in seconds))
    found = precision.errors(scene.mixture[:, span], scene.talker[span])
    assert found["input"] < 0.02
    assert max(found["weights"], found["weights alone"]) < 0.005
