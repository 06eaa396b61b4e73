"""A model that is no VAR goes through the planner and the stages by its protocol alone."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from support import assert_same_but_for_padding, recording, study

from xbreaks._core.data.samples import Margins, gain_of, parts_of
from xbreaks._core.data.stack import excerpt_series, open_stack
from xbreaks._core.outcomes import Kind
from xbreaks._core.search.optimal import segment_graph
from xbreaks._core.search.selection import Criterion
from xbreaks._core.settings import Settings

GRID, OMEGA = 10, 0.1


@dataclass
class PiecewiseMean:
    """Each segment has a mean for each channel, and costs its sum of squares."""

    settings: Settings

    def check(self, options):
        assert not options

    def fields(self, stage):
        return {"intercept"} if stage in ("fit", "detect") else set()

    def min_sizes(self):
        return {}

    def max_sizes(self, n_samples, n_channels):
        return {}

    def memory(self, shape, *, return_path=False):
        return 8 * np.prod(shape)

    def tile_edges(self, n_positions, n_series):
        return np.array([0, n_positions])

    def stack_size(self, shape):
        return 1

    def choices(self, records):
        return {}

    def open(self, values, run):
        edges = self.tile_edges(values.shape[-2], values.shape[-1])
        return MeanStages(open_stack(values, edges, self.settings, run, history=0, despike=False))


class MeanStages:
    min_size = min_samples = GRID

    def __init__(self, stack):
        self.stack, self.timeline = stack, stack.timeline
        self.fields = {"channel_used": stack.scaling.channel_used}
        [self.values] = excerpt_series(stack).values

    def candidates(self, *, return_path):
        return np.arange(GRID, self.stack.n_samples, GRID), {}

    def squares(self, ranges):
        each = [(stop - start) * self.values[:, start:stop].var(axis=1) for start, stop in ranges]
        return np.reshape(each, (-1, len(self.values)))

    def cost(self, ranges):
        return self.squares(ranges).sum(axis=1)

    def criterion(self, candidates):
        numbering = self.stack.numbering
        return Criterion(
            graph=segment_graph(candidates, numbering, self.min_size, self.cost),
            cost=self.cost,
            channel_gains=lambda at: gain_of(self.squares(parts_of(numbering.splits_of(at)))),
            settle=lambda breaks, _: breaks,
            omega=np.array([OMEGA * self.stack.n_samples]),
            fields={},
            converged=lambda: True,
        )

    def intervals(self, breaks):
        return np.column_stack([breaks, breaks])

    def margins(self, breaks, reach, is_known):
        return Margins(reach, np.zeros(1, int))

    def kinds(self, breaks):
        return np.full(len(breaks), Kind.LEVEL)

    def estimate(self, ranges):
        means = np.array([self.values[:, start:stop].mean(axis=1) for start, stop in ranges])
        scaling = self.stack.scaling
        return {"intercept": scaling.center[0] + scaling.scale * means}, {}

    def magnitudes(self, breaks, by_segment):
        return np.diff(by_segment["intercept"], axis=0)


@pytest.fixture(autouse=True)
def piecewise_mean(monkeypatch):
    monkeypatch.setattr("xbreaks._core.model.AdaptiveVar", PiecewiseMean)


def test_the_result_has_its_fields_and_none_of_a_var():
    data = recording((40, 80))
    result = data.breaks.detect()
    assert result["break_index"].values.tolist() == [40, 80]
    means = [part.mean(axis=0) for part in np.split(data.values, [40, 80])]
    np.testing.assert_allclose(result["intercept"], means)
    np.testing.assert_allclose(result["break_magnitude"], np.diff(means, axis=0))
    assert not {"lags", "lag", "coefficients", "lambda1", "eta", "rho"} & set(result.variables)


def test_a_given_count_of_breaks_is_the_best_subset_by_its_cost():
    data = recording((), seed=1)
    scaled = (data / data.std("time")).values

    def cost(breaks):
        return sum(len(part) * part.var(axis=0).sum() for part in np.split(scaled, breaks))

    best = min(itertools.combinations(range(GRID, 120, GRID), 3), key=cost)
    assert tuple(data.breaks.detect(n_breaks=3)["break_index"].values) == best


def test_its_stages_and_its_path_agree_with_detect():
    data = recording((40, 80))
    by_stages = data.breaks.fit(data.breaks.screen(data.breaks.candidates()))
    xr.testing.assert_identical(by_stages, data.breaks.detect())
    assert data.breaks.penalty_path()["break_index"].values[-1].tolist() == [40, 80]


def test_a_lazy_batch_is_planned_from_its_sizes():
    data = study()
    assert_same_but_for_padding(data.chunk(subject=1).breaks.detect(), data.breaks.detect())
