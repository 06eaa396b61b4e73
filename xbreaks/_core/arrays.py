"""Small operations on arrays that hold many recordings, or many runs of uneven length."""

import numpy as np

_MAX_PORTION_BYTES = 2**21  # so that temporary arrays stay in the cache


def portions(count: int, bytes_each: float) -> list[slice]:
    """Cut `count` items into slices that are each small enough to work on at once."""
    size = max(int(_MAX_PORTION_BYTES / max(bytes_each, 1)), 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def distinct(keys: np.ndarray) -> np.ndarray:
    """`np.unique` by sorting, which on many integers is far faster than its hashing."""
    keys = np.sort(keys)
    return np.concatenate([keys[:1], keys[1:][keys[1:] > keys[:-1]]])


def union(*keys: np.ndarray) -> np.ndarray:
    """The sorted integers that are in any of the arrays."""
    return distinct(np.concatenate(keys))


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted rows without repeats, and where each of the given rows is among them."""
    order = np.lexsort(rows.T[::-1])
    is_first = np.ones(len(rows), dtype=bool)
    is_first[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    where = np.empty(len(rows), dtype=np.int64)
    where[order] = is_first.cumsum() - 1
    return rows[order[is_first]], where


def ragged_arange(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The runs of consecutive integers with these `starts` and `lengths`, laid end to end."""
    return np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)


def rank_within(owner: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Each item's rank, from 0, among those of its `owner`. Later `keys` break ties."""
    order = np.lexsort([*keys[::-1], owner])
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.arange(len(order)) - owner[order].searchsorted(owner[order])
    return rank


def ordered_sum(values: np.ndarray) -> np.ndarray:
    """The sum over the last axis, added in order, so that zeros at its end change no digit."""
    return values.cumsum(axis=-1)[..., -1]


def nanquantile(values: np.ndarray, probability: float) -> np.ndarray:
    """`np.nanquantile` over the last axis, but several times as fast."""
    ordered = np.sort(values).reshape(-1, values.shape[-1])  # NaN sorts last
    place = probability * np.maximum((ordered == ordered).sum(axis=1) - 1, 0)
    rows, below = np.arange(len(ordered)), place.astype(np.int64)
    low, high = ordered[rows, below], ordered[rows, np.ceil(place).astype(np.int64)]
    return (low + (place - below) * (high - low)).reshape(values.shape[:-1])


def is_local_maximum(values: np.ndarray, beyond: float) -> np.ndarray:
    """Along the last axis, with the value `beyond` past both ends. The first of a tie counts."""
    edge = np.full((*values.shape[:-1], 1), beyond)
    padded = np.concatenate([edge, values, edge], axis=-1)
    return (values > padded[..., :-2]) & (values >= padded[..., 2:])


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """The diagonal of each matrix along the last two axes."""
    return matrices.diagonal(axis1=-2, axis2=-1)
