import os
import random
from collections import defaultdict

import pytest
import torch

# Parallel test workers share the cores, and OpenMP threads that wait for a core are very slow.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is `sampled(count)`, all but so many cases become wide, always the same."""
    tests = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("wide"):
            tests[item.function].append(item)
    for test, cases in tests.items():
        (count,) = cases[0].get_closest_marker("sampled").args
        random.Random(test.__name__).shuffle(cases)
        for case in cases[count:]:
            case.add_marker("wide")


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """One bank of rooms for all tests and workers, away from the user's own."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(base))
        yield base / "torchdiva"
