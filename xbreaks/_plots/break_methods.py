"""The methods of ``result.breaks`` that draw the breaks.

Each imports its module when called, so that ``import xbreaks`` stays light and needs no extra.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xbreaks._extras import require

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes


class BreakPlotMethods:
    """The figures of where the breaks are, and of how they were chosen."""

    _obj: xr.Dataset

    def plot(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        kind: Literal["auto", "traces", "heatmap"] = "auto",
        states: bool | xr.DataArray = False,
        exog: xr.DataArray | xr.Dataset | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a recording with its breaks and their intervals. Needs the ``plot`` extra.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording, some of its channels, or anything else on the same time axis, such as
            its residuals. Pass a slice of it to zoom in. A long one is drawn by its extremes, so
            spikes stay visible, and a dask-backed one is read chunk by chunk. Pooled trials are
            drawn as their mean: select one to see it alone.
        kind : {"auto", "traces", "heatmap"}
            ``"auto"`` stacks the traces of up to 32 channels, and draws more as a heat map.
        states : bool or xarray.DataArray
            Colour and number the segments by state: pass what `states` returned, or ``True`` to
            find them from `data`, which must then be the whole recording. With the labels that
            `classify` gave to any recording, that one is drawn with them and with no breaks.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any and `states` is ``True``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. Default: a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        See Also
        --------
        xarray.Dataset.breaks.summary : The breaks as a table.
        xarray.Dataset.breaks.plot_path : The breaks at every penalty.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> ax = result.breaks.plot(data)
        >>> ax = result.breaks.plot(data.sel(time=slice(80, 120)))  # zoom in
        """
        require("matplotlib", "plot")
        from xbreaks._plots.signals.recording import plot_recording

        return plot_recording(self._obj, data, kind, states, exog, ax)

    def plot_path(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        kind: Literal["auto", "traces", "heatmap"] = "auto",
        ax: Sequence[Axes] | np.ndarray | None = None,
    ) -> np.ndarray:
        """Draw the result of ``penalty_path`` under its recording. Needs the ``plot`` extra.

        Each break is a line that reaches up to the penalty that it survives. So a level line
        crosses the breaks that its penalty gives, and their number is on the right.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording, some of its channels, or anything else on the same time axis. Of a
            study with shared breaks, the first recording is drawn.
        kind
            As in `plot`.
        ax : sequence of matplotlib.axes.Axes, optional
            The two axes to draw on. Default: a new figure.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Shape (2,): the recording, and the penalties.

        See Also
        --------
        xarray.DataArray.breaks.penalty_path : Makes the path.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> above, below = data.breaks.penalty_path().breaks.plot_path(data)
        """
        require("matplotlib", "plot")
        from xbreaks._plots.path import plot_path

        return plot_path(self._obj, data, kind, ax)

    def plot_map(
        self,
        show: Literal["n_breaks", "break_time", "break_score", "break_kind"] = "n_breaks",
        *,
        x: str | None = None,
        y: str | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the results for the pixels of a grid, or for stations. Needs the ``plot`` extra.

        Parameters
        ----------
        show : {"n_breaks", "break_time", "break_score", "break_kind"}
            The number of breaks, or the time, score or kind of the one with the highest score.
        x, y : str, optional
            The dimensions or coordinates along the axes. Default: longitude and latitude, or
            else the last dimension and the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. Default: a new figure.
        **style
            Passed to matplotlib's ``pcolormesh``, or to ``scatter`` for stations, such as
            ``cmap`` or a map projection's ``transform``.

        Returns
        -------
        matplotlib.axes.Axes

        See Also
        --------
        xarray.Dataset.breaks.plot : One pixel's series, once you have selected it.

        Examples
        --------
        >>> values = np.random.default_rng(0).normal(size=(100, 4, 6))
        >>> values[60:, 2:] += 3
        >>> grid = xr.DataArray(values, dims=("time", "lat", "lon"))
        >>> ax = grid.breaks.detect(channel_dim=[]).breaks.plot_map("break_score")
        """
        require("matplotlib", "plot")
        from xbreaks._plots.maps import plot_map

        return plot_map(self._obj, show, x, y, ax, style)

    def plot_diagnostics(self, *, ax: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
        """Draw how each stage made its choice. Needs the ``plot`` extra.

        The panels are the cross-validation curve, the candidates, the information criterion by
        number of breaks, and the BIC curve. The result must come from ``diagnostics=True``.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            The four axes to draw on. Default: a new figure.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Shape (4,).

        See Also
        --------
        xarray.Dataset.breaks.plot_path : The breaks at every penalty.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> axes = data.breaks.detect(diagnostics=True).breaks.plot_diagnostics()
        """
        require("matplotlib", "plot")
        from xbreaks._plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self._obj, ax)
