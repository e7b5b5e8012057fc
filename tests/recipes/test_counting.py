"""Bounds on what a call asks of a GPU, as the benchmarks count it."""

import pytest

from recipes.benchmarks.counting import demands, traffic
from tests.support.gpu import needs_triton
from torchdiva import FrontEnd
from torchdiva.corpus.planning.memory import cost
from torchdiva.corpus.settings import Settings, build_front_end

SMALL_AND_LARGE = (1, 6, 32000), (8, 6, 160000)


@pytest.mark.wide
def test_the_operations_of_a_blind_call_are_bounded_whatever_its_size(monkeypatch):
    with_wind, _ = demands(FrontEnd(16000), *SMALL_AND_LARGE[0])
    monkeypatch.setattr("torchdiva.nn.stages.suppress_wind", lambda spec, *_: spec)
    (short, _), (long, _) = (demands(FrontEnd(16000), *shape) for shape in SMALL_AND_LARGE)
    assert short < 1450
    assert long < 1750
    assert with_wind - short < 180


@pytest.mark.parametrize(
    "options",
    [{}, {"num_sources": 2}, {"model": "pretrained"}, {"dereverberate": True}],
    ids=lambda options: next(iter(options), "blind"),
)
@pytest.mark.wide
def test_the_peak_is_within_the_budget_of_a_corpus(options):
    settings, (_, channels, samples) = Settings(**options), SMALL_AND_LARGE[1]
    _, peak = demands(build_front_end(settings, 16000), *SMALL_AND_LARGE[1])
    fixed, per_sample = cost(settings, 16000, channels)
    assert peak <= (fixed / samples + per_sample) / channels
    assert options or peak <= 80


@needs_triton
@pytest.mark.parametrize(("trains", "most"), [(False, (2200, 42)), (True, (3300, 65))])
@pytest.mark.wide
def test_the_launches_and_gigabytes_of_the_recommended_setting_are_bounded(trains, most):
    front_end = FrontEnd.pretrained(dereverberate=True, backend="triton").requires_grad_(trains)
    launches, gigabytes, _ = traffic(front_end, 16, 6, 160000)
    assert launches <= most[0]
    assert gigabytes <= most[1]
