"""Baum-Welch (EM) for an action-conditioned hidden Markov model, run as reducers beside the shards.

`step` is the E-step. `counts` and `emissions` are the M-step. `starts`, `merge` and `search` choose the number of
hidden states. In the shapes, a "move" is an action, or the reset if that gives an observation. "Statistics" are the
sufficient statistics of an observation's parts (components), as `Encoding` defines them.
"""
