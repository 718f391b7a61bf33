from typing import Any


class Player:
    """Draws every action uniformly, by SplitMix64 from the episode's key and the step."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self.actions = tables["actions"]

    def start(self, key: int) -> None:
        self.key = key

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        x = (self.key + ((2 << 40) + time + 2) * 0x9E3779B97F4A7C15) % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return ((x ^ x >> 31) >> 32) * self.actions >> 32
