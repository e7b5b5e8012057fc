"""Compile every kernel for a GPU that need not be there, and print what each takes of it.

    python -m tests.kernels.gpu.compiling 90 6 8    # For sm_90, with six and with eight channels.

It runs real calls on `meta` tensors, so the kernels are compiled just as a GPU would have them.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from torchdiva import FastDIVA, FrontEnd


def calls(channels, batch, samples):
    """Between them, they reach every kernel."""
    x = torch.empty(batch, channels, samples, device="meta")
    lengths = torch.empty(batch, dtype=torch.long, device="meta")
    activity = torch.empty(batch, 2, samples, dtype=torch.bool, device="meta")
    recommended = FrontEnd.pretrained(dereverberate=True, backend="triton").to("meta")
    recommended(x.requires_grad_(), lengths).sum().backward()
    FrontEnd(16000, FastDIVA(backend="triton"))(x, lengths).sum().backward()
    with torch.no_grad():
        recommended(x, lengths, activity=activity)


def usage(kernel):
    """Its registers, and the bytes of each thread that did not fit them."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(kernel.asm["cubin"])
        printed = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path])
    return map(int, re.search(rb"REG:(\d+) STACK:(\d+)", printed).groups())


def may_overflow(kernel):
    """Whether a size, or the program's number, takes part in anything with only 32 bits."""
    code = kernel.asm["ttir"]
    (number,) = re.findall(r"(%\w+) = tt.get_program_id", code)
    uses = re.findall(rf"= ([\w.]+) [^\n]*{number}\b", code)
    return uses != ["arith.extsi"] or "i32" in kernel.src.signature.values()


def main(capability, *channel_counts):
    driver = mock.Mock()
    driver.get_current_device.return_value = 0
    driver.get_current_target.return_value = GPUTarget("cuda", capability, 32)
    triton.runtime.driver.set_active(driver)
    compiled, run = {}, JITFunction.run

    def noted(function, *arguments, **options):
        try:
            kernel = run(function, *arguments, **options)
        except RuntimeError as error:  # The package would take it for a missing driver.
            raise SystemExit(f"{function.__name__}: {error}") from error
        fixed = {name: value for name, value in options.items() if name.isupper()}
        compiled.setdefault(kernel.hash, (function, fixed, kernel, is_new_length))

    with mock.patch.object(JITFunction, "run", noted):
        for channels in channel_counts:
            for is_new_length, shape in enumerate([(3, 50000), (1, 700), (16, 196416)]):  # noqa: B007
                calls(channels, *shape)
    for function, fixed, kernel, is_late in compiled.values():
        registers, spilled = usage(kernel)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        row = {"name": name, "fixed": fixed, "shared": kernel.metadata.shared}
        row |= {"registers": registers, "spilled": spilled, "for_a_new_length": bool(is_late)}
        row["may_overflow"] = may_overflow(kernel)
        print(json.dumps(row))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
