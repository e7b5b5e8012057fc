"""The fused backend: the operators as numba loops. `backend` offers them."""
