"""Which dimension of the input is time, and which count channels, trials and recordings."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._inputs.labels import coord_along, is_multi_index, renamed, storable

Data = xr.DataArray | xr.Dataset
ChannelDim = str | Sequence[str] | None

REGRESSOR = "<regressor>"  # unlike the name of any dimension of the input


@dataclass(frozen=True)
class Recordings:
    """The input and the part that each of its dimensions plays. Making one reads no values."""

    data: Data
    series: dict[Hashable, xr.Variable]  # a DataArray, or the variables of a Dataset
    dim: str
    channel_dims: tuple[str, ...]
    batch: dict[Hashable, int]  # the size of each batch dimension; empty for one recording
    pool: str | None = None  # the dimension of the trials that make up one recording
    share: str | None = None  # the batch dimension whose recordings have the same breaks
    # Along time and `REGRESSOR`, and along any of the batch and pool dimensions, in data's order.
    drivers: tuple[xr.Variable, ...] = ()
    regressors: tuple[Hashable, ...] = ()  # the drivers' names

    @classmethod
    def of(
        cls,
        data: Data,
        dim: str,
        channel_dim: ChannelDim,
        pool: str | None = None,
        share: str | None = None,
    ) -> Recordings:
        """Apply the channel rules to `data`, and refuse what cannot be a recording."""
        _check_time_dim(data, dim)
        series = _series(data, dim)
        sizes = {name: size for one in series.values() for name, size in one.sizes.items()}
        if pool is not None:
            _check_free("pool", pool, {"dim": dim, "channel_dim": channel_dim}, list(sizes))
        if share is not None:
            taken = {"dim": dim, "channel_dim": channel_dim, "pool": pool}
            _check_free("share", share, taken, list(sizes))
        others = [name for name in sizes if name not in (dim, pool)]
        if channel_dim is None:
            unshared = [name for name in others if name != share]
            channel_dims = _guess_channel_dims(unshared, isinstance(data, xr.Dataset))
        else:
            channel_dims = _check_channel_dims(channel_dim, dim, others)
        for name, variable in series.items():
            _check_series(name, variable, channel_dims, pool)
        batch = {name: sizes[name] for name in others if name not in channel_dims}
        if "target" in (dim, pool, *batch):
            raise ValueError(
                "The result calls its channels 'target', so no other dimension can have that "
                "name. Rename it first: data.rename(target=...)."
            )
        return cls(data, series, dim, channel_dims, batch, pool, share)

    @property
    def n_samples(self) -> int:
        return self.data.sizes[self.dim]

    @property
    def n_channels(self) -> int:
        return len(self.series) * math.prod(self.data.sizes[name] for name in self.channel_dims)

    @property
    def trials(self) -> dict[Hashable, int]:
        """The size of the pool dimension, if there is one."""
        return {} if self.pool is None else {self.pool: self.data.sizes[self.pool]}

    @property
    def n_trials(self) -> int:
        return math.prod(self.trials.values())

    @property
    def shape(self) -> tuple[int, ...]:
        """([trial,] time, variable) of one recording: its channels, and then its drivers."""
        return (*self.trials.values(), self.n_samples, self.n_channels + len(self.regressors))

    @property
    def variables(self) -> tuple[xr.Variable, ...]:
        """All that the values are read from."""
        return (*self.series.values(), *self.drivers)

    @property
    def is_lazy(self) -> bool:
        return any(variable.chunks is not None for variable in self.variables)

    def map(self, change: Callable[[xr.Variable], xr.Variable]) -> Recordings:
        """The same recordings, with `change` applied to each of `variables`."""
        series = {name: change(one) for name, one in self.series.items()}
        return replace(self, series=series, drivers=tuple(map(change, self.drivers)))

    def values(self) -> Any:
        """A numpy or dask array (*batch, *shape), which is a view wherever it can be."""
        parts = [self._laid_out(one, self.channel_dims) for one in self.series.values()]
        parts += [self._laid_out(one, (REGRESSOR,)) for one in self.drivers]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _laid_out(self, variable: xr.Variable, columns: tuple[str, ...]) -> Any:
        # Through `.data`, since xarray transposes an unread file with huge index arrays.
        variable = xr.Variable(variable.dims, variable.data)
        if self.is_lazy and variable.chunks is None:
            variable = variable.chunk()  # before it is broadcast, or dask would copy all of that
        rows = {**self.batch, **self.trials, self.dim: self.n_samples}
        widths = {name: variable.sizes[name] for name in columns}
        shape = (*rows.values(), math.prod(widths.values()))
        return variable.set_dims({**rows, **widths}).data.reshape(shape)

    def channel_labels(self, dim: str = "target") -> xr.Variable:
        """The label of each channel, along `dim`. Those of stacked dimensions are joined."""
        factors = [self._labels_along(name) for name in self.channel_dims]
        if len(self.series) > 1 or not factors:
            names = [0 if name is None else str(name) for name in self.series]
            factors.insert(0, storable(xr.Variable(dim, names)))
        if len(factors) == 1:
            return renamed(factors[0], dim)
        parts = itertools.product(*(factor.values for factor in factors))
        return xr.Variable(dim, np.array([", ".join(map(str, one)) for one in parts], dtype=object))

    def channel_coords(self, dim: str) -> dict[Hashable, xr.Variable]:
        """The channels' labels along `dim`, and their other coordinates as ``<dim>_<name>``."""
        coords: dict[Hashable, xr.Variable] = {dim: self.channel_labels(dim)}
        sizes = {name: self.data.sizes[name] for name in self.channel_dims}
        for name, coord in self._coords_within(self.channel_dims).items():
            is_the_label = (name,) == self.channel_dims and len(self.series) == 1
            if coord.dims and not is_the_label:
                plain = storable(coord)
                values = np.tile(plain.set_dims(sizes).data.ravel(), len(self.series))
                coords[f"{dim}_{name}"] = storable(xr.Variable(dim, values, plain.attrs))
        return coords

    def batch_coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that tell the recordings apart, and the scalar ones."""
        return {name: storable(one) for name, one in self._coords_within(self.batch).items()}

    def _coords_within(self, dims: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
        return {
            name: coord
            for name, coord in self.data.coords.variables.items()
            if set(coord.dims) <= set(dims) and not is_multi_index(self.data, name)
        }

    def _labels_along(self, dim: str) -> xr.Variable:
        own = coord_along(self.data, dim)
        return xr.Variable(dim, np.arange(self.data.sizes[dim])) if own is None else storable(own)


def check_numbers(subject: str, variable: xr.Variable) -> None:
    """Raise unless the values are real numbers."""
    if variable.dtype.kind == "c":
        raise TypeError(
            f"{subject} is complex. Pass its real and imaginary parts apart, or its modulus."
        )
    if variable.dtype.kind not in "biuf":
        what = "times" if variable.dtype.kind in "mM" else "text or objects"
        raise TypeError(
            f"{subject} holds {what} ({variable.dtype}), not numbers. "
            "Convert it with .astype(float), or leave it out."
        )


def _check_time_dim(data: Data, dim: str) -> None:
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"Expected an xarray DataArray or Dataset, not {type(data).__name__}. "
            "Wrap an array as xr.DataArray(values, dims=('time', 'channel'))."
        )
    if not isinstance(dim, str):
        raise TypeError(f"dim must be the name of the time dimension, not {dim!r}.")
    if dim not in data.dims:
        raise ValueError(
            f"There is no dimension {dim!r}, only {list(data.dims)}. "
            "Name the one that runs along time with dim=."
        )


def _series(data: Data, dim: str) -> dict[Hashable, xr.Variable]:
    if isinstance(data, xr.DataArray):
        return {data.name: data.variable}
    series = {name: data.variables[name] for name in data.data_vars}
    series = {name: variable for name, variable in series.items() if dim in variable.dims}
    if not series:
        raise ValueError(f"No data variable runs along {dim!r}. Name the time dimension with dim=.")
    return series


def _check_free(option: str, name: Any, taken: dict[str, Any], dims: list[Hashable]) -> None:
    """Raise unless the value of `option` is the `name` of a dimension that no other has `taken`."""
    if not isinstance(name, str):
        raise TypeError(
            f"{option} must be the name of one dimension, not {name!r}. To {option} several, stack "
            "them first, as in data.stack(trial=['session', 'epoch'])."
        )
    parts = {
        dim: part
        for part, value in taken.items()
        for dim in (value if isinstance(value, list | tuple) else [value])
        if isinstance(dim, str)
    }
    free = [dim for dim in dims if dim not in parts]
    if name not in dims:
        raise ValueError(f"There is no dimension {name!r}. Choose {option} from {free}.")
    if name in parts:
        raise ValueError(
            f"{name!r} cannot be both {parts[name]} and {option}. Choose {option} from {free}."
        )


def _guess_channel_dims(others: list[Any], is_dataset: bool) -> tuple[str, ...]:
    if "channel" in others:
        return ("channel",)
    if is_dataset:
        return ()
    if len(others) <= 1:
        return tuple(others)
    raise ValueError(
        f"Which of {others} holds the channels? Pass channel_dim={others[-1]!r}, a list of "
        "dimensions to stack them, or channel_dim=[] to treat every series alone."
    )


def _check_channel_dims(channel_dim: Any, dim: str, others: list[Hashable]) -> tuple[str, ...]:
    names = [channel_dim] if isinstance(channel_dim, str) else channel_dim
    if not isinstance(names, list | tuple):
        raise TypeError(
            f"channel_dim must be the name of a dimension or a list of names, not {channel_dim!r}."
        )
    for name in names:
        if name == dim:
            raise ValueError(f"{dim!r} cannot be both dim and channel_dim. Choose from {others}.")
        if name not in others:
            raise ValueError(f"There is no dimension {name!r}. Choose channel_dim from {others}.")
    if len(set(names)) < len(names):
        raise ValueError(f"channel_dim={channel_dim!r} repeats a dimension. Name each one once.")
    return tuple(names)


def _check_series(
    name: Hashable, variable: xr.Variable, channel_dims: tuple[str, ...], pool: str | None
) -> None:
    subject = "The input" if name is None else f"Variable {name!r}"
    check_numbers(subject, variable)
    lacking = [dim for dim in (*channel_dims, pool) if dim not in (*variable.dims, None)]
    if lacking:
        part = "pool" if lacking[0] == pool else "channel"
        raise ValueError(
            f"{subject} lacks the {part} dimension {lacking[0]!r}. "
            "Select the variables that have it, as in data[['a', 'b']]."
        )
