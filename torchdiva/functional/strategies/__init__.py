"""The three ways from an observation to filters: `blind`, `guided` and `everyone`."""
