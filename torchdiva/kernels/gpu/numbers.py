"""Complex numbers in a kernel: two tiles in registers, and one 64-bit word in memory."""

import triton
import triton.language as tl


@triton.jit
def load(pointer: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, ...]:
    """Zero where the mask is false."""
    word = tl.load(pointer, mask, 0)
    low, high = word.to(tl.int32), (word >> 32).to(tl.int32)
    return low.to(tl.float32, bitcast=True), high.to(tl.float32, bitcast=True)


@triton.jit
def store(pointer: tl.tensor, real: tl.tensor, imag: tl.tensor, mask: tl.tensor) -> None:
    low, high = real.to(tl.uint32, bitcast=True), imag.to(tl.int32, bitcast=True)
    tl.store(pointer, low.to(tl.int64) | (high.to(tl.int64) << 32), mask)


@triton.jit
def product(left: tl.tensor, right: tl.tensor, total: tl.tensor) -> tl.tensor:
    """total + left · right, on the tensor cores. Three products in TF32 give single precision."""
    return tl.dot(left, right, total, input_precision="tf32x3")


@triton.jit
def at_least(value: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """As `clamp_min`. On a GPU, `tl.maximum` would hide a NaN."""
    return tl.where(value < floor, floor, value)
