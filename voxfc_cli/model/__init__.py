"""The statistics: arrays in, arrays out. docs/method.md has the equations."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
