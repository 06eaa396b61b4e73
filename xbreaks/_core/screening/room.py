"""Whether a recording and its candidates have room for the breaks that were asked for."""

import numpy as np

from ..arrays import union
from ..outcomes import RecordingError, Status
from ..ranges import Numbering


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


def with_room(
    candidates: np.ndarray, numbering: Numbering, min_size: int, n_breaks: int
) -> np.ndarray:
    """Add evenly spaced candidates to the recordings that have too few for `n_breaks`."""
    candidates = numbering.inside(candidates, 1)
    if n_breaks == 0:
        return candidates
    reached, room = numbering.starts.tolist(), np.zeros(numbering.n_recordings)
    inside = numbering.inside(candidates, min_size)
    for candidate, owner in zip(inside.tolist(), numbering.owner(inside).tolist(), strict=True):
        if candidate - reached[owner] >= min_size:
            reached[owner] = candidate
            room[owner] += 1
    even = np.arange(1, n_breaks + 1) * numbering.n_samples // (n_breaks + 1)
    return union(candidates, (numbering.starts[room < n_breaks, None] + even).ravel())
