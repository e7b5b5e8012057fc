"""The plain backend: the definition of each operator, which runs wherever no kernel does.

    edges     (batch, block + 1): block t is the frames from edges[t] up to edges[t + 1]
    capacity  a bound on the frames in a block, known without reading `edges`
    taps      (batch, row, 2): the channel and the delay in frames of each row of a stacked signal.
              The channel after the last one is silent.

Frames past the last edge are padding. They may hold anything, and give zeros.

Conjugates are physical here: while torch traces, it ignores lazy ones inside an operator.
"""
