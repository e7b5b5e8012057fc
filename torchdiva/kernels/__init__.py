"""The few operators that touch every frame or every block. This package is private.

    ops         what the equations call: each operator with its derivative
    reference   each in a few lines of torch: its definition, and what a GPU runs
    cpu         each as a compiled loop
    backend     which of those two runs

Operands are laid out as `torchdiva.functional` describes.
"""
