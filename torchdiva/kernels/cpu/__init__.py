"""The fused backend: the operators as numba loops. `operators` and `composites` launch them."""
