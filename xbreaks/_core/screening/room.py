"""Whether a recording and its candidates have room for the breaks that were asked for."""

from __future__ import annotations

import numpy as np

from ..outcomes import RecordingError, Status


def require_room(n_samples: int, min_size: int, n_breaks: int) -> None:
    """Refuse a `min_size` or an `n_breaks` that the recording is too short for."""
    if n_samples < min_size:
        raise RecordingError(
            f"Too few samples: min_size is {min_size} and the recording has {n_samples}. "
            "Lower `min_size`.",
            Status.TOO_FEW_SAMPLES,
        )
    if n_samples < (n_breaks + 1) * min_size:
        raise RecordingError(
            f"n_breaks={n_breaks} cannot fit: {n_samples} samples hold at most "
            f"{n_samples // min_size - 1} breaks with min_size={min_size}. "
            "Lower `n_breaks` or `min_size`.",
            Status.BREAKS_DO_NOT_FIT,
        )


def with_room(candidates: np.ndarray, n_samples: int, min_size: int, n_breaks: int) -> np.ndarray:
    """Add evenly spaced candidates where there are too few for `n_breaks`."""
    candidates = candidates[(candidates > 0) & (candidates < n_samples)]
    reached, room = 0, 0
    for candidate in candidates[candidates <= n_samples - min_size].tolist():
        if candidate - reached >= min_size:
            reached, room = candidate, room + 1
    if room >= n_breaks:
        return candidates
    return np.union1d(candidates, np.arange(1, n_breaks + 1) * n_samples // (n_breaks + 1))
