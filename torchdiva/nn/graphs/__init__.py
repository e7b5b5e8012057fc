"""Replaying calls of a front end as CUDA graphs, which saves the host thousands of launches.

padding     calls of any length, as calls of a few sizes
keeping     which calls have a graph
replaying   one call's graphs, as autograd sees them
recording   what is asked of CUDA
nesting     the tensors inside arguments and results
"""
