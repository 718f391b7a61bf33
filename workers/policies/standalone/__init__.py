"""The source code of an exported Python file, which consists of `agent` and the `Player` of one kind of policy.

These modules are copied and never imported. With NumPy alone, they repeat the compiled policies bit for bit.
"""
