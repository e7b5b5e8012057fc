"""The algorithm as pure functions, one topic a file. Start at `pipeline`. This package is private.

Everything is complex, has exactly one batch axis, and is laid out as

    signals    (batch, channel or source, freq, frame)
    vectors    (batch, source, freq, block, channel)
    matrices   (batch, source, freq, block, channel, channel)
    scalars    (batch, source, freq, block, 1)

An axis has size one where the value is shared: a separating vector has one block, and a covariance
of the mixture one source. A microphone is given as the vector that picks it out of the signals.
Equation numbers are those of the paper.
"""
