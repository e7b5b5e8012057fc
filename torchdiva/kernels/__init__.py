"""The few operators that touch every frame or every block. This package is private.

    ops         what the equations call: each operator with its derivative
    reference   each in a few lines of torch: its definition, which runs where no kernel does
    cpu         numba loops
    gpu         Triton kernels
    backend     which of those runs

Operands are laid out as `torchdiva.functional` describes.
"""
