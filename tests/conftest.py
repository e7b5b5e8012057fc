import os
import random
import re
from collections import defaultdict

import pytest
import torch

WIDE_FILE = re.compile(r"^pytestmark = \[?pytest.mark.wide", re.MULTILINE)

# Without a GPU, Triton's kernels run in its interpreter. It must be told before it is imported.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

# The workers of a parallel run share the cores, and OpenMP threads that wait for one are very slow.
if WORKER := os.environ.get("PYTEST_XDIST_WORKER"):
    torch.set_num_threads(1)


def pytest_ignore_collect(collection_path, config):
    """The quick run does not even import the wide files, whose libraries take most of a minute."""
    if collection_path.suffix != ".py":
        return None
    if not collection_path.name.startswith("test_"):
        return True
    is_wide = WIDE_FILE.search(collection_path.read_text(encoding="utf-8"))
    return (is_wide and config.option.markexpr.endswith("and not wide")) or None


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


@pytest.fixture
def set_threads():
    """Sets torch's number of threads until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """One bank of rooms for all tests and workers, away from the user's own."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if WORKER else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(base))
        yield base / "torchdiva"


@pytest.fixture(scope="session", autouse=True)
def _share_of_the_compiling():
    """One worker compiles the passes and the next the algebra. Both go to the one cache."""
    if WORKER:
        from tests.support.operands import ALL, SMALL, arguments, operator
        from torchdiva.kernels.reference import algebra

        for name in reversed(ALL):
            if hasattr(algebra, name.split("/")[0]) == int(WORKER[2:]) % 2:
                operator(name, "fused")(*arguments(name, torch.complex64, SMALL))
