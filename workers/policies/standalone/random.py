import random
from typing import Any


class Player:
    """Draws every action uniformly."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self.actions = tables["actions"]

    def start(self, key: int) -> None:
        self.rng = random.Random(key)

    def choose(self, time: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        return int(self.rng.random() * self.actions)
