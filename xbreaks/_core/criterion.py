"""The adaptive method's information criterion, calibrated on the recording itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .cache import RangeCache
from .likelihood import deviance_of, work_of_fit
from .limits import fewest_samples
from .noise import Noise
from .price import Discount, Gains, chance_price, design_effect, measured_discount, spread_of, P
from .ranges import gain_of, parts_of
from .refinement import refine
from .scan import Windows
from .survey import Survey
from .search import Cost, segment_graph
from .settings import Map
from .stepwise import SparseFitter

_MOST_WINDOWS = 2000  # of one width: more would not sharpen the calibration


class AdaptiveCriterion:
    converged = True

    def __init__(self, survey: Survey, *, dynamics_only: bool = False) -> None:
        self.survey, self.dynamics_only = survey, dynamics_only
        design = survey.fitter.design
        n_samples, n_channels = design.n_samples, design.n_channels
        self.noise = Noise(survey.fitter, survey.breaks)
        self.price, self.eta = survey.price, survey.fitter.price
        ones = np.ones(n_channels)
        sample = self.noise.sample
        self.fit = Discount(
            ones,
            spread_of(
                design_effect(sample),
                max(survey.n_terms / n_channels, 1),
                survey.n_terms,
                n_samples,
            ),
        )
        self.level = Discount(
            self.noise.tail_factor(),
            spread_of(design_effect(np.abs(sample)), 1, n_channels, n_samples),
        )
        self._calibrate()

    def _calibrate(self) -> None:
        survey, design = self.survey, self.survey.fitter.design
        graph = segment_graph(survey.candidates, design.n_samples, survey.min_size, survey.cost)
        parts = self._parts(graph.ranges)
        levels = [self._kinds(level) for level in survey.windows]
        breaks, seen = survey.breaks, set()
        self.log = []
        while breaks.tobytes() not in seen:
            seen.add(breaks.tobytes())
            fit, level = ([g for l in levels for g in _inside(l[0], l[k], breaks)] for k in (1, 2))
            new = [measured_discount(x, design.n_channels, design.n_samples) for x in (fit, level)]
            new = [
                Discount(d.inflation, d.spread * np.mean(d.inflation) ** (P["power"] - 1))
                for d in new
            ]
            self.fit = self.fit.worst(new[0])
            self.level = self.level.worst(new[1])
            n = len(breaks)
            breaks = graph.cheapest(self._weighed(parts).sum(axis=1), self.price)
            self.log.append((n, self.fit, self.level))

    def _kinds(self, level: Windows):
        keep = slice(None, None, 1 + len(level.splits) // _MOST_WINDOWS)
        splits = level.splits[keep]
        gaussian, robust, optimism = np.moveaxis(
            gain_of(self.noise.deviances(parts_of(splits))), 1, 0
        )
        return splits, (level.gain[keep] - gaussian, level.chance[keep]), (robust, -optimism)

    def _parts(self, ranges):
        value, optimism = np.moveaxis(self.survey.deviance(ranges), 1, 0)
        gaussian, robust, noise_optimism = np.moveaxis(self.noise.deviances(ranges), 1, 0)
        return value - gaussian, optimism, robust, noise_optimism

    def _weighed(self, parts):
        cost = self.fit.cost(*parts[:2])
        return cost if self.dynamics_only else cost + self.level.cost(*parts[2:])

    def channel_costs(self, ranges):
        return self._weighed(self._parts(ranges))

    def cost(self, ranges):
        return self.channel_costs(ranges).sum(axis=1)


def _inside(splits, kind, breaks):
    start, middle, stop = splits.T
    inside = np.searchsorted(breaks, start, "right") == np.searchsorted(breaks, stop, "left")
    if inside.any():
        start, stop = start[inside], stop[inside]
        width = (stop - start).max()
        covered = (stop - np.maximum(start, np.r_[0, stop[:-1]])).sum()
        yield Gains(kind[0][inside], kind[1][inside], min(inside.sum(), 2 * covered / width - 1))


AdaptiveCriterion.weight = property(lambda self: 1 / self.fit.inflation)
AdaptiveCriterion.sharpened = lambda self, c: self.survey.sharpen(
    c, self.cost, self.price, self.weight
)[0]
