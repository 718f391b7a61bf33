"""The largest tabular problems accepted. Each is checked before the memory is asked for."""

from __future__ import annotations

from storage.errors import InputError

# A state, an observation and the number of a distinct reward must together fit the simulator's 64-bit word.
LIMITS = {
    "states": 2_000_000,
    "actions": 10_000,
    "observations": 100_000,
    "steps": 10_000_000,
    "rows": 20_000_000,  # This limits states x actions, times the horizon if the tables vary with time.
    "entries": 30_000_000,  # This limits the non-zero entries of one table.
    "bytes": 2_000_000_000,  # This limits a file, and each array in it once unpacked.
}


def check_limit(kind: str, count: int, subject: str) -> None:
    if count > LIMITS[kind]:
        raise InputError(f"{subject} has {count:,} {kind}; the limit is {LIMITS[kind]:,}")


def check_sizes(states: int, actions: int, observations: int, layers: int = 1) -> None:
    for kind, count in (("states", states), ("actions", actions), ("observations", observations)):
        check_limit(kind, count, "the model")
    factors = "steps x actions x states" if layers > 1 else "actions x states"
    check_limit("rows", layers * actions * states, f"the model ({factors})")
