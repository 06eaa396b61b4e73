"""The methods of ``result.breaks`` that draw.

Each imports its module when called, so that ``import xbreaks`` stays light and needs no extra.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xbreaks._environment import require

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike


class PlotMethods:
    """The figures of the breaks, of how they were chosen, and of the segments' models."""

    _obj: xr.Dataset

    def plot(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        kind: Literal["auto", "traces", "points", "heatmap"] = "auto",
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
        kind : {"auto", "traces", "points", "heatmap"}
            ``"auto"`` stacks the traces of up to 32 channels, and draws more as a heat map.
            For a `Regression` it draws points in place of traces, with each segment's fitted
            curve. ``"points"`` leaves out the curves.
        states : bool or xarray.DataArray
            Colour and number the segments by state: pass what `states` returned, or ``True`` to
            find them from `data`, which must then be the whole recording. With the labels that
            `classify` gave to any recording, that one is drawn with them and with no breaks.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any, for the fitted curves and for ``states=True``.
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
        from xbreaks._plots.recording import plot_recording

        return plot_recording(self._obj, data, kind, states, exog, ax)

    def plot_path(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        kind: Literal["auto", "traces", "points", "heatmap"] = "auto",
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
        show: str = "n_breaks",
        *,
        period: slice | None = None,
        stipple: xr.DataArray | None = None,
        x: str | None = None,
        y: str | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the results for the pixels of a grid, or for stations. Needs the ``plot`` extra.

        Parameters
        ----------
        show : {"n_breaks", "break_time", "break_score", "break_kind", "break_magnitude", "slope"}
            The number of breaks, or a variable at the one with the highest score (the slope:
            after it). The last two are of the channel that contributes most to the breaks.
        period : slice, optional
            Count only the breaks between these times, such as ``slice("2012-06", "2013")``.
        stipple : xarray.DataArray of bool, optional
            The cells to mark with dots, matched by label, such as ``q_value < 0.05``.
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

        return plot_map(self._obj, show, period, stipple, x, y, ax, style)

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
        from xbreaks._plots.path import plot_diagnostics

        return plot_diagnostics(self._obj, ax)

    def plot_coefficients(
        self,
        segments: int | Sequence[int] | None = None,
        *,
        lag: int | None = None,
        standardize: bool = True,
        col_wrap: int | None = None,
        ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    ) -> np.ndarray:
        """Draw each segment's coefficients, on one colour scale. Needs the ``plot`` extra.

        Parameters
        ----------
        segments : int or sequence of int, optional
            The segments to draw. Default: all.
        lag : int, optional
            The lag to draw. Default: all, side by side in each panel.
        standardize : bool
            Draw the unit-free weights of `network`. ``False`` draws the coefficients themselves.
        col_wrap : int, optional
            Panels per row of a new figure.
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw, one per segment. Default: a new figure.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Shape (panel,).

        See Also
        --------
        xarray.Dataset.breaks.plot_network : The same links as arrows.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> first, last = result.breaks.plot_coefficients([0, -1])
        """
        require("matplotlib", "plot")
        from xbreaks._plots.coefficients import plot_coefficients

        return plot_coefficients(self._obj, segments, lag, standardize, col_wrap, ax)

    def plot_network(
        self,
        segments: int | Sequence[int] | None = None,
        *,
        threshold: float = 0.0,
        standardize: bool = True,
        positions: Mapping[Hashable, Sequence[float]] | tuple[str, str] | None = None,
        head: bool | None = None,
        max_links: int | Literal["auto"] | None = "auto",
        col_wrap: int | None = None,
        ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    ) -> np.ndarray:
        """Draw each segment's Granger network. Needs the ``plot`` extra.

        An arrow points from source to target. Its colour shows the sign of the strongest lag's
        weight, and its width the size, on one scale for all panels. A low-rank part of the
        coefficients is left out. These are the links of the sparse fit, which are not tested.

        Parameters
        ----------
        segments : int or sequence of int, optional
            The segments to draw. Default: all.
        threshold, standardize
            As in `network`.
        positions : mapping or (str, str), optional
            The (x, y) of each channel by its label, or the names of the two channel coordinates
            that hold them, such as ``("lon", "lat")``. Default: a head or a circle.
        head : bool, optional
            Whether to lay the channels out on a head. Default: if they have names of the 10-10
            system, or coordinates ``x``, ``y`` and ``z`` on a scalp, in metres.
        max_links : int, "auto" or None
            Draw only so many of the strongest links, and say so under the panel. ``"auto"`` is
            two for each channel, from 40 to 200. ``None`` draws all.
        col_wrap : int, optional
            Panels per row of a new figure.
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw, one per segment. Default: a new figure.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Shape (panel,).

        See Also
        --------
        xarray.Dataset.breaks.test_links : Which links are significant. The fitted ones need not be.
        xarray.Dataset.breaks.plot_changes : The links that differ between segments.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> axes = result.breaks.plot_network(threshold=0.3)
        """
        require("matplotlib", "plot")
        from xbreaks._plots.network import plot_network

        return plot_network(
            self._obj, segments, threshold, standardize, positions, head, max_links, col_wrap, ax
        )

    def plot_changes(
        self,
        data: xr.DataArray | xr.Dataset,
        between: tuple[int, int] | None = None,
        *,
        breaks: int | Sequence[int] | None = None,
        exog: xr.DataArray | xr.Dataset | None = None,
        across: str | None = None,
        groups: str | None = None,
        alpha: float = 0.05,
        positions: Mapping[Hashable, Sequence[float]] | tuple[str, str] | None = None,
        head: bool | None = None,
        max_links: int | Literal["auto"] | None = "auto",
        col_wrap: int | None = None,
        ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    ) -> np.ndarray:
        """Draw the links that changed significantly at each break. Needs the ``plot`` extra.

        An arrow's colour shows whether the link grew stronger or weaker, and its width the size
        of the change over all lags. A node is shaded if its dependence on its own past changed.

        Parameters
        ----------
        data, between, exog, across, groups
            As in `test_changes`. With `groups`, the colour shows in which group the link rose more.
        breaks : int or sequence of int, optional
            The breaks to draw, by their numbers from 0, as in `summary`. By default each break at
            which something changed gets a panel, and each of the others a line of text.
        alpha : float
            Draw the links whose ``q_value`` is below this.
        positions, head, max_links, col_wrap, ax
            As in `plot_network`, with a panel per break.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Shape (panel,).

        See Also
        --------
        xarray.Dataset.breaks.test_changes : The tests behind the figure.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> axes = result.breaks.plot_changes(data, breaks=[0], alpha=0.01)
        """
        require("matplotlib", "plot")
        from xbreaks._plots.changes import plot_changes

        tests = {"exog": exog, "across": across, "groups": groups}
        drawing = (positions, head, max_links, col_wrap, ax)
        return plot_changes(self._obj, data, between, breaks, tests, alpha, *drawing)

    def plot_spectrum(
        self,
        segments: int | Sequence[int] | None = None,
        *,
        measure: Literal["power", "coherence", "pdc", "gpdc", "dtf"] = "power",
        channels: Hashable | Sequence[Hashable] | None = None,
        frequencies: ArrayLike | None = None,
        level: float = 0.95,
        col_wrap: int | None = None,
        ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    ) -> np.ndarray:
        """Draw the `spectrum` with a line for each segment. Needs the ``plot`` extra.

        On the draws of `bootstrap`, each line has its ``confidence_band``.

        Parameters
        ----------
        segments : int or sequence of int, optional
            The segments to draw. Default: all.
        measure : {"power", "coherence", "pdc", "gpdc", "dtf"}
            Power has a panel per channel. The others have one per pair, in a row for each target
            and a column for each source.
        channels : label or sequence of labels, optional
            The channels to draw. Default: the first 36, or the first 6 for pairs.
        frequencies
            As in `spectrum`.
        level : float
            The coverage of the band at each frequency.
        col_wrap, ax
            As in `plot_network`.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Shape (panel,).

        See Also
        --------
        xarray.Dataset.breaks.spectrum : The values.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> axes = result.breaks.plot_spectrum(measure="pdc", channels=[0, 1])
        """
        require("matplotlib", "plot")
        from xbreaks._plots.spectrum import plot_spectrum

        return plot_spectrum(
            self._obj, segments, measure, channels, frequencies, level, col_wrap, ax
        )
