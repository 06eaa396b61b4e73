"""Cutting a task's group of recordings into the stacks that the core takes.

Here `values` is (recording, [trial,] time, variable), or a (recording,) object array of `Source`s.
"""

import math
from typing import Any

import numpy as np

from xbreaks._core.limits import stack_size
from xbreaks._core.settings import Settings


def likely_stacks(values: np.ndarray, numbers: list[int], settings: Settings) -> list[np.ndarray]:
    """Cut the recordings `numbers` into sorted parts that are likely to stay together."""
    if not numbers:
        return []
    size = 1 if values.dtype == object else stack_size(_with_trials(values).shape[1:], settings)
    ordered = np.array(numbers)
    if 1 < size < len(numbers):
        # Recordings part most often over their number of samples.
        n_holes = np.isnan(_with_trials(values)).all(axis=(1, 3)).sum(axis=1)
        ordered = ordered[n_holes[numbers].argsort(kind="stable")]
    return [np.sort(part) for part in np.array_split(ordered, math.ceil(len(numbers) / size))]


def stack_of(values: np.ndarray, numbers: np.ndarray) -> Any:
    """The core's `Values` of some recordings. Consecutive ones are not copied."""
    first, last = numbers[0], numbers[-1]
    if values.dtype == object:
        return values[first]
    is_consecutive = last - first == len(numbers) - 1
    return _with_trials(values[first : last + 1] if is_consecutive else values[numbers])


def _with_trials(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 4 else values[:, None]
