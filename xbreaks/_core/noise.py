"""The size of the noise along a recording, from the residuals of one reference segmentation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .kernel import kernel
from .ranges import segments_of
from .stepwise import SparseFitter

_GAUSSIAN_SPREAD = np.pi / 2 - 1  # variance over squared mean of |z|
_SAMPLED_ROWS = 2000


class Noise:
    """Sums of the residuals' sizes over any range, and a sample of the residuals themselves."""

    def __init__(self, fitter: SparseFitter, breaks: np.ndarray) -> None:
        design = self._design = fitter.design
        self._segments = segments_of(breaks, design.n_samples)
        models = fitter.models(self._segments)
        self._coefficients = models.coefficients
        # A fit's own residuals are smaller than the noise, the more so in a short segment.
        self._unbias = np.sqrt(models.n_rows / np.maximum(models.n_rows - models.n_terms, 1))
        deviation = np.sqrt(fitter.variance(models))

        sums = np.zeros((design.n_samples // design.block + 2, 3, design.n_channels))
        stride, sampled = -(-design.n_samples // _SAMPLED_ROWS), []
        for segment, first, errors in self._errors(0, design.n_samples):
            _add_sizes(errors, self._unbias[segment], first, design.block, sums[1:])
            scale = self._unbias[segment] / deviation[segment]
            sampled.append(errors[:, -first % stride :: stride] * scale[:, None])
        self._sums = np.cumsum(sums, axis=0, out=sums)
        self._off_grid: dict[int, np.ndarray] = {}
        self.sample = np.concatenate(sampled, axis=1)  # (target, row), standardised

    def deviances(self, ranges: np.ndarray) -> np.ndarray:
        """The (range, 3, target) Gaussian deviance, then the robust one and its optimism.

        The robust deviance goes by the mean size of the residuals, not their squares, so that
        heavy tails move it less. It is scaled to gain as the Gaussian one does by chance.
        """
        count, size, squares = np.moveaxis(
            self._up_to(ranges[:, 1]) - self._up_to(ranges[:, 0]), 1, 0
        )
        floor, rows = self._design.floor, np.maximum(count, 1)
        gaussian = count * np.log(np.maximum(squares, 0) / rows + floor)
        mean_size = (size / rows) ** 2 * (np.pi / 2)
        robust = count * np.log(mean_size + floor) / _GAUSSIAN_SPREAD
        return np.stack([gaussian, robust, mean_size / (mean_size + floor)], axis=1)

    def tail_factor(self) -> np.ndarray:
        """By how much each channel's tails raise the robust deviance's chance gains."""
        size = np.abs(self.sample)
        count = np.maximum(np.isfinite(size).sum(axis=1), 1)
        mean, squares = np.nansum(size, axis=1) / count, np.nansum(size**2, axis=1) / count
        # Standardised by a variance that includes the floor, so `1 - squares` is the floor's share.
        resolved = mean**2 * (np.pi / 2)
        share = resolved / np.maximum(resolved + np.maximum(1 - squares, 0), 1e-12)
        return np.maximum((squares / np.maximum(mean**2, 1e-12) - 1) / _GAUSSIAN_SPREAD * share, 1)

    def _up_to(self, samples: np.ndarray) -> np.ndarray:
        block, past = np.divmod(samples, self._design.block)
        sums = self._sums[block]
        for sample in np.unique(samples[past > 0]):
            if sample not in self._off_grid:
                self._off_grid[sample] = self._since_block_edge(sample)
        for i in np.flatnonzero(past):
            sums[i] += self._off_grid[samples[i]]
        return sums

    def _since_block_edge(self, sample: int) -> np.ndarray:
        block = self._design.block
        sums = np.zeros((1, 3, self._design.n_channels))
        for segment, first, errors in self._errors(sample - sample % block, sample):
            _add_sizes(errors, self._unbias[segment], first % block, block, sums)
        return sums[0]

    def _errors(self, start: int, stop: int) -> Iterator[tuple[int, int, np.ndarray]]:
        starts = self._segments[:, 0]
        for segment in range(starts.searchsorted(start, "right") - 1, starts.searchsorted(stop)):
            first, last = np.clip(self._segments[segment], start, stop)
            for at, errors in self._design.error_chunks(self._coefficients[segment], first, last):
                yield segment, at, errors


@kernel
def _add_sizes(
    errors: np.ndarray, scale: np.ndarray, first: int, block: int, sums: np.ndarray
) -> None:
    """Add the count, the sizes and the squares of `errors` to the blocks that they lie in."""
    for b in range(first // block, (first + errors.shape[1] - 1) // block + 1):
        for target in range(len(errors)):
            piece = errors[target, max(b * block - first, 0) : (b + 1) * block - first]
            count = size = squares = 0.0
            for t in range(len(piece)):
                known = piece[t] == piece[t]
                error = abs(piece[t]) * scale[target] if known else 0.0
                count += known
                size += error
                squares += error * error
            sums[b, 0, target] += count
            sums[b, 1, target] += size
            sums[b, 2, target] += squares
