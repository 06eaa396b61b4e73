"""``across=``: from the tests of each subject to those of their mean, or of two groups."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._analysis.outputs import Output, labelled
from xbreaks._analysis.reading import Inputs, batch_dims, fields, option
from xbreaks._core.inference import subjects
from xbreaks._inputs.matching import some
from xbreaks._inputs.recordings import Data

_GROUP, _OTHER_LAG = "<group>", "<other lag>"


class Across(NamedTuple):
    """The dimension of the subjects, and the group that each is in."""

    dim: str
    members: xr.DataArray  # (group, subject) 1 or 0; a single group has them all
    groups: list  # the two labels in sorted order, or none

    @classmethod
    def of(cls, result: xr.Dataset, data: Data, dim: Any, groups: Any) -> Across | None:
        """Check the options, for a `result` that is matched with `data`."""
        if dim is None:
            if groups is not None:
                raise ValueError("groups= compares subjects. Name their dimension with across=.")
            return None
        _check_dim(result, dim)
        if result["lags"].chunks is None:  # or else it is checked when it is computed
            arguments = [array.transpose(..., dim) for array, _ in _alike(result, dim)]
            lags, n_breaks, names = np.broadcast_arrays(*arguments)
            for where in np.ndindex(lags.shape[:-1]):
                subjects.check_correspond(lags[where], n_breaks[where], names[where], dim=dim)
        if groups is None:
            return cls(dim, xr.DataArray(np.ones((1, result.sizes[dim])), dims=(_GROUP, dim)), [])
        codes, labels = pd.factorize(_group_labels(result, data, dim, groups), sort=True)
        if len(labels) != 2:
            raise ValueError(
                f"groups={groups!r} must have two values, and has {len(labels)}: "
                f"{some(pd.Index(labels))}. Select two groups of the data first."
            )
        members = xr.DataArray(codes == [[0], [1]], dims=(_GROUP, dim)).astype(float)
        return cls(dim, members, list(labels))

    def tests(
        self, estimate: xr.DataArray, result: xr.Dataset, outputs: Mapping[str, Output]
    ) -> xr.Dataset:
        """The `outputs` for each subject's `estimate`. Only sums over the subjects are joined."""
        dim, (along, *_) = self.dim, outputs["estimate"].dims
        n_tests = estimate.sizes[along]
        estimate = xr.DataArray(estimate.variable)
        if not estimate.size:  # as in `fields`, an empty dimension holds padding meanwhile
            shape = [max(size, 1) for size in estimate.shape]
            estimate = xr.DataArray(np.full(shape, np.nan), dims=estimate.dims)
        known, values = estimate.isel(lag=0).notnull(), estimate.fillna(0)
        pairs = [_GROUP, along, "target", "source"]
        inputs: Inputs = [
            (xr.dot(self.members, known.astype(float), dim=dim), pairs),
            (xr.dot(self.members, values, dim=dim), [*pairs, "lag"]),
            (
                xr.dot(self.members, values, values.rename(lag=_OTHER_LAG), dim=dim),
                [*pairs, "lag", _OTHER_LAG],
            ),
            *_alike(result, dim),
            *(
                (one, [dim, "segment"])
                for one, _ in fields(result, "segment_start", "segment_stop")
            ),
        ]
        of_mean = {name: self._renamed(name, output) for name, output in outputs.items()}
        test = partial(subjects.tests_across, dim=dim)
        sizes = {"breakpoint": n_tests} if along == "breakpoint" else {}
        return labelled(test, inputs, of_mean, result.isel({dim: 0}, drop=True), sizes)

    def _renamed(self, name: str, output: Output) -> Output:
        if name != "estimate":
            return output
        which = ", {1} less {0}".format(*self.groups) if self.groups else ""
        return output._replace(long_name=f"mean {output.long_name}{which}")


def _check_dim(result: xr.Dataset, dim: Any) -> None:
    if not isinstance(dim, str):
        raise TypeError(f"across must be the name of one dimension, not {dim!r}.")
    if dim == option(result, "pool"):
        raise ValueError(
            f"The recordings along {dim!r} were pooled, so they have a single model. "
            f"To give each its own, detect with share={dim!r} and pool=None."
        )
    if dim not in batch_dims(result):
        raise ValueError(
            f"across={dim!r} is no dimension that counts this result's recordings. "
            f"Those are {list(batch_dims(result))}."
        )


def _alike(result: xr.Dataset, dim: str) -> Inputs:
    """What must be the same in all subjects, and their names."""
    names = [f"{dim}={label}" for label in result.get_index(dim)]
    return [
        (one, [dim]) for one in (result["lags"], result["n_breaks"], xr.DataArray(names, dims=dim))
    ]


def _group_labels(result: xr.Dataset, data: Data, dim: str, name: Hashable) -> np.ndarray:
    coords = {
        name: coord
        for source in (result, data)
        for name, coord in source.coords.items()
        if coord.dims == (dim,)
    }
    if not isinstance(name, str) or name not in coords:
        raise ValueError(
            f"groups must be the name of a coordinate along {dim!r}, and there are {list(coords)}. "
            f"Add one, as in data.assign_coords(group=({dim!r}, labels))."
        )
    return coords[name].values
