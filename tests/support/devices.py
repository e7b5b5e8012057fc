"""Which operations a call runs, and those that a GPU should not be asked for."""

from recipes.benchmarks.counting import Recorder

__all__ = ["NONDETERMINISTIC", "SYNCHRONISING", "Recorder"]

SYNCHRONISING = {
    *("_local_scalar_dense", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "equal"),
    *("nonzero", "masked_select", "is_nonzero", "_unique2", "lift_fresh"),
    # For a batch, torch hands an LU factorisation to MAGMA, which waits.
    *("_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_inv_ex", "_linalg_det", "_linalg_slogdet"),
}


# These, or their derivatives, raise on CUDA under `torch.use_deterministic_algorithms`.
NONDETERMINISTIC = {
    *("median", "nanmedian", "kthvalue", "histc", "bincount", "put_", "scatter_reduce"),
    *("reflection_pad1d", "reflection_pad2d", "upsample_linear1d", "_adaptive_avg_pool2d"),
}
