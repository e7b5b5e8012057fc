"""The Triton backend, for single precision. Each operator stands beside its kernel.

In a kernel, arguments in capitals are fixed when it is compiled. None of them follows from a length
or from the batch. All other integers have 64 bits, so that no offset overflows.
"""
