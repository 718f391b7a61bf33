"""The numbered menu of an action space with parts: see `workers.spaces.actions`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Ints
from workers.spaces.actions import ActionParts
from workers.spaces.scalars import Space
from workers.spaces.values import OutsideSpace


class Menu(Space):
    def __init__(self, description: dict[str, Any], numpy: bool) -> None:
        """With `numpy`, a Discrete's values are NumPy's integers instead of Python's."""
        self.parts = ActionParts(description, np.int64 if numpy else int)
        self.size = len(self.parts.menu)

    def index(self, value: Any) -> int:
        raise OutsideSpace("an action with parts has no index")

    def indices(self, batch: Any, lanes: NDArray[np.intp]) -> Ints:
        raise OutsideSpace("an action with parts has no index")

    def value(self, index: int) -> Any:
        return self.parts.native(self.parts.menu[index])

    def value_of_vector(self, vector: memoryview) -> Any:
        return self.parts.native(np.asarray(vector))

    def name(self, index: int) -> str:
        return self.parts.describe(self.parts.menu[index])
