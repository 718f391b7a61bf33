"""The code of an exported Python file: `agent`, and the `Player` of one kind of policy.

These modules are copied and never imported. They repeat what the compiled players do, to the bit, with NumPy alone.
"""
