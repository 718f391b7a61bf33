from typing import Any


class Player:
    """A finite-state controller whose nodes are windows of recent steps. A node's action may depend on the time."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self.tables = tables

    def start(self, key: int) -> None:
        self.node = self.tables["start"]

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        offsets = self.tables["offsets"]
        if seen >= 0:
            self.node = int(self.tables["successor"][self.node, action, seen])
        return self.tables["actions"][offsets[stage] + self.node]
