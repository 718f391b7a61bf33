"""Names for the kinds of array that kernels take. A comment beside each use gives its shape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Integer = int | np.integer[Any]  # A kernel is compiled for whichever of these it is given.

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Ints32 = NDArray[np.int32]
Uints32 = NDArray[np.uint32]
Words = NDArray[np.uint64]  # Their entries are bit patterns, or are unsigned so that they can index without a test.
Flags = NDArray[np.bool_]
Keys = NDArray[np.uint64]  # Each one fixes all the random numbers of an episode: see `workers.draws`.
LaneNumbers = NDArray[np.uint32]  # Indices of episodes that advance side by side, in rising order.
Indices = NDArray[np.integer[Any]]  # Of whatever integer type is large enough.
