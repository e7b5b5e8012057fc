"""Every kernel compiles for GPUs, within a consumer card's means, and once for all lengths."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchdiva
from tests.support.gpu import needs_triton

pytestmark = [needs_triton, pytest.mark.wide]

# What one block may have on a GeForce of the 30 or 40 series.
SHARED_BYTES = 99 << 10
OLDEST = os.environ.get("TORCHDIVA_OLDEST_TRITON")
needs_oldest = pytest.mark.skipif(not OLDEST, reason="needs TORCHDIVA_OLDEST_TRITON")


def declared():
    files = (Path(torchdiva.__file__).parent / "kernels" / "gpu").glob("*.py")
    texts = {file.stem: file.read_text(encoding="utf-8") for file in files}
    return {
        f"{stem}.{name}"
        for stem, text in texts.items()
        for name in re.findall(r"@kernel\ndef (\w+)", text)
    }


@pytest.mark.parametrize(
    ("triton", "capability", "channels"),
    [
        ("installed", 80, [8]),
        ("installed", 90, [6]),
        pytest.param("oldest", 80, [6], marks=needs_oldest),
        pytest.param("oldest", 90, [8], marks=needs_oldest),
        pytest.param("installed", 86, [1, 2, 16, 64], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_all_kernels_compile(triton, capability, channels):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    environment |= {"PYTHONPATH": OLDEST} if triton == "oldest" else {}
    command = [
        sys.executable,
        "-m",
        "tests.kernels.gpu.compiling",
        *map(str, [capability, *channels]),
    ]
    printed = subprocess.check_output(command, env=environment, cwd=Path(__file__).parents[3])
    rows = [json.loads(line) for line in printed.splitlines()]
    assert {row["name"] for row in rows} == declared()
    assert [row for row in rows if row["shared"] > SHARED_BYTES] == []
    assert [row for row in rows if row["for_a_new_length"]] == []
    assert [row for row in rows if row["may_overflow"]] == []
