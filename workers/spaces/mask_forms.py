"""The forms that an action mask may take. An exported policy holds a copy of this file, so it needs only NumPy."""

import math
from typing import Any

import numpy as np

HOW_TO_CHOOSE = "give a tuple with one array of flags for each part, or one flat array with a flag for each combination"


class BadMask(ValueError):
    """The message continues a sentence that begins with the mask."""


class MaskForm:
    """Reads the masks of one action space, given the space's description.

    Where an action has several parts, a mask may have a flag for each combination of them, or flags for each part.
    Where the combinations are not listed (a "menu"), only the second form is read, and the flags stay `separate`.
    """

    def __init__(self, actions: dict[str, Any], separate: bool = False) -> None:
        self.separate, actions = separate or actions["type"] == "menu", actions.get("space", actions)
        self.keys = actions.get("keys")
        self.parts = [MaskForm(part, self.separate) for part in actions.get("parts", ())]
        self.sizes: list[int] = [size for part in self.parts for size in part.sizes]
        if "size" in actions:
            self.sizes.append(actions["size"])
        self.count = sum(self.sizes) if self.separate else math.prod(self.sizes)  # The flags that `allowed` returns.
        self.shape = tuple(actions.get("shape", ()))
        self.is_array = actions["type"] == "integers"
        self.is_bits = self.is_array and actions["dtype"] == "int8" and set(self.sizes) == {2}
        # A flat mask by combinations and one by parts can be equally long, as for 2 x 2 actions. If the actions are an
        # array, such a mask is read by parts.
        self.flat_is_ambiguous = self.is_array and len(self.sizes) > 1 and sum(self.sizes) == self.count
        self.flat_is_ambiguous &= not self.separate

    def allowed(self, mask: Any) -> Any:
        """Return one Boolean for each combination, or for each value of each part. Raises BadMask rather than guess."""
        if type(mask) is not np.ndarray or mask.dtype.kind == "O":
            if hasattr(mask, "keys") and self.keys is not None:
                if set(mask.keys()) != set(self.keys):
                    raise BadMask(f"does not have the keys of the actions, {self.keys}")
                return self._by_part([mask[key] for key in self.keys])
            if self.parts and self._is_nested(mask):
                return self._by_part(list(mask))
        try:
            flags = np.asarray(mask)
        except ValueError:
            raise self._shape_error() from None
        if flags.dtype.kind != "b":
            flags = self._flags(flags)
        return self._flat(flags) if flags.ndim == 1 or len(self.sizes) == 1 else self._table(flags)

    def is_ambiguous(self, mask: Any) -> bool:
        """Whether a mask that was read by parts could also have had a flag for each combination."""
        return self.flat_is_ambiguous and not self._is_nested(mask) and np.size(mask) == self.count

    @staticmethod
    def _is_nested(mask: Any) -> bool:
        """Whether it holds a mask for each part. A list of equally long lists is a table instead."""
        if not isinstance(mask, (tuple, list, np.ndarray)) or getattr(mask, "ndim", 1) != 1:
            return False
        if not all(each is None or (hasattr(each, "__len__") and getattr(each, "ndim", 1)) for each in mask):
            return False
        try:
            return isinstance(mask, tuple) or np.asarray(mask).dtype.kind == "O"
        except ValueError:
            return True

    def _by_part(self, masks: list[Any]) -> Any:
        """Read one mask for each part.

        As in Gymnasium, an array of actions with several axes has nested tuples, and None allows every value of a part.
        """
        for _ in self.shape[1:]:
            if all(isinstance(each, tuple) and self._is_nested(each) for each in masks):
                masks = [inner for each in masks for inner in each]
        if len(masks) != len(self.parts):
            raise self._shape_error()
        pairs = zip(self.parts, masks, strict=True)
        return self._combined([np.ones(p.count, bool) if mask is None else p.allowed(mask) for p, mask in pairs])

    def _flags(self, numbers: Any) -> Any:
        if numbers.dtype.kind not in "iuf":
            raise self._shape_error()
        if self.is_bits and numbers.shape == self.shape and numbers.dtype.kind != "f":
            if not np.isin(numbers, (0, 1, 2)).all():
                raise BadMask("must hold 0, 1 or 2 for each cell of MultiBinary actions, as in Gymnasium")
            return np.column_stack([numbers.ravel() != 1, numbers.ravel() != 0]).ravel()
        flags = numbers.astype(bool)
        if np.count_nonzero(flags != numbers):
            raise BadMask("holds numbers other than 0 and 1; give 1 for an allowed action and 0 for a forbidden one")
        return flags

    def _flat(self, flags: Any) -> Any:
        if flags.size == self.count and not self.flat_is_ambiguous:
            return flags.ravel()
        if flags.size == sum(self.sizes):
            return self._combined(np.split(flags.ravel(), np.cumsum(self.sizes)[:-1]))
        raise self._shape_error()

    def _table(self, flags: Any) -> Any:
        """Read a mask that has an axis for each part, or a row for each part that is padded to the longest."""
        has_axes = flags.shape == tuple(self.sizes) and not self.separate
        longest = max(self.sizes, default=0)
        has_rows = flags.shape in ((len(self.sizes), longest), (*self.shape, longest))
        if has_axes and has_rows:
            advice = HOW_TO_CHOOSE
            if self.flat_is_ambiguous:
                advice += " and make the actions a Tuple of Discrete spaces"
            raise BadMask(f"could be a table of combinations or a row for each part; to choose, {advice}")
        if has_rows:
            rows = flags.reshape(len(self.sizes), -1)
            return self._combined([row[:size] for row, size in zip(rows, self.sizes, strict=True)])
        if has_axes:
            return flags.ravel()
        if flags.size in flags.shape:  # Its other axes have the length 1.
            return self._flat(flags)
        raise self._shape_error()

    def _combined(self, by_part: list[Any]) -> Any:
        if self.separate:
            return np.concatenate(by_part)
        allowed = np.ones(1, bool)
        for flags in by_part:
            allowed = np.logical_and.outer(allowed, flags).ravel()
        return allowed

    def _shape_error(self) -> BadMask:
        if self.separate:
            return BadMask(f"does not have one flag for each of the {self.count} values of the action's discrete parts")
        other = f", nor flags for each of their parts, which have {self.sizes} values" if len(self.sizes) > 1 else ""
        return BadMask(f"does not have one flag for each of the {self.count} actions{other}")
