"""The few operations that touch every frame or every block, each with its own derivative.

`operators` declares them to torch. `plain` implements them for any device, and `fused` for the
CPU, on the compiled loops. This package is private.
"""
