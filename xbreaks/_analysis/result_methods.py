"""The methods of ``result.breaks``.

Each imports its module when called, so that ``import xbreaks`` stays light and needs no extra.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

import xarray as xr

from xbreaks._analysis.segment_methods import SegmentMethods

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd
    from numpy.typing import ArrayLike

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


class ResultMethods(SegmentMethods):
    """What can be done with a result of ``detect`` or ``fit``, fresh or reopened."""

    _obj: xr.Dataset

    def summary(self) -> pd.DataFrame:
        """Tabulate the breaks.

        Returns
        -------
        pandas.DataFrame
            A row per break, indexed by the batch dimensions and ``breakpoint``. The columns are
            ``break_index``, ``break_time``, ``break_lower``, ``break_upper``, ``break_score``,
            ``top_channel`` (the channel with the largest part in the gain) and
            ``top_contribution`` (that part). Then come ``break_kind``, ``break_lower_time`` and
            ``break_upper_time`` if the result has them, and the batch's other coordinates. A
            recording without a break has no row.
        """
        from xbreaks._analysis.summary import summary

        return summary(self._obj)

    def masked(self, *, as_text: bool = False) -> xr.Dataset:
        """Mark the padding as missing, so that xarray's means, counts and plots leave it out.

        Parameters
        ----------
        as_text : bool
            Write cftime dates as ISO text, for saving. xarray cannot save them with gaps.

        Returns
        -------
        xarray.Dataset
            The result with NaN or NaT for padding and for skipped recordings, which makes
            its integers floats. ``status`` and ``channel_used`` stay as they are.
        """
        from xbreaks._analysis.masking import masked

        return masked(self._obj, as_text)

    def labels(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        states: bool | xr.DataArray = False,
        exog: xr.DataArray | xr.Dataset | None = None,
        renumber: bool = True,
    ) -> xr.DataArray:
        """Give each sample the number of its segment or of its state, for ``groupby``.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording, or anything else on the same time axis.
        states : bool or xarray.DataArray
            Number the samples by state: pass what `states` returned, or ``True`` to find them
            from `data`, which must then be the recording.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any and `states` is ``True``.
        renumber : bool
            In a selection such as ``result.isel(segment=[3, 4])``, number the segments from 0, as
            ``isel`` does. ``False`` keeps the numbers of the whole result, as the plots do.

        Returns
        -------
        xarray.DataArray
            Integers called ``segment`` or ``state``, of shape (batch..., time). NaN padding and
            skipped recordings get -1. Labels too many for one dask chunk are lazy if `data` is.
        """
        from xbreaks._analysis.labels import labels

        if states is True:
            states = self.states(data, exog=exog)
        return labels(self._obj, data, None if states is False else states, renumber)

    def classify(
        self,
        data: xr.DataArray | xr.Dataset,
        states: xr.DataArray | ArrayLike | None = None,
        *,
        penalty: float = 1.0,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> xr.DataArray:
        """Label each sample of any recording by the segment or state whose model fits there.

        Every sample gets the best of the models, even where none of them fits well.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            A recording or a batch with the result's channels, in the same units and at the same
            rate. Along a batch dimension that the result has too, each recording gets its own
            models.
        states : xarray.DataArray or array_like of int, optional
            The state of each segment, from `states` or from your own knowledge. A segment whose
            state is -1 is not used. By default the labels are the segments' numbers.
        penalty : float
            Multiplies the price of a switch: a larger one gives fewer and longer runs. The price
            allows for correlated channels, and for the memory that the models left.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers at the times of `data`, if the result has any.

        Returns
        -------
        xarray.DataArray
            Integers called ``segment`` or ``state``, of shape (batch..., time), and -1 where every
            channel is missing. They are lazy if `data` is.

        See Also
        --------
        labels : Number the samples of the recording that the result came from.
        plot, to_annotations : Both take these labels as ``states``.

        Examples
        --------
        >>> result = xbreaks.simulate("paper1", seed=0)["data"].breaks.detect()
        >>> new = xbreaks.simulate("paper1", seed=1)["data"]
        >>> result.breaks.classify(new).values[[50, 150, 250]].tolist()
        [0, 1, 2]
        """
        from xbreaks._analysis.classification import classify

        return classify(self._obj, data, states, penalty, exog)

    def residuals(
        self,
        data: Data,
        segment: int | None = None,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> Data:
        """Subtract from each sample the one-step prediction of its segment's model.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from. Pooled trials each get the offset that makes
            their residuals sum to zero, so any of them will do, and so will new ones.
        segment : int, optional
            Predict every sample by this segment's model. `data` can then be any recording or
            batch with the same channels, as in `classify`. -1 is the last segment.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Shaped like `data`, and lazy, chunk by chunk, if that is. NaN in the first ``lags``
            samples, in unused channels, and where the sample or one that predicts it is missing.
        """
        from xbreaks._analysis.prediction import residuals

        return residuals(self._obj, data, exog, segment)

    def forecast(
        self,
        data: Data,
        steps: int,
        segment: int | None = None,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> Data:
        """Continue the recording with the model of its last segment.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from. Missing samples near its end are replaced
            by their own predictions. Pooled trials are each continued at their own offset.
        steps : int
            How many samples to forecast.
        segment : int, optional
            Continue with this segment's model. `data` can then be any recording, as in
            `residuals`.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any, at the times to forecast and at any before them.
            Without time labels they are `steps` long, or that much longer than `data`. Pooled
            trials need the past too.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Like `data`, for the `steps` times after the last sample before any NaN padding.
            Unused channels are NaN. The recordings of a batch can end at different times, so
            there the dimension is ``step`` (1 to `steps`), and time is a coordinate of shape
            (batch..., step).
        """
        from xbreaks._analysis.prediction import forecast

        return forecast(self._obj, data, steps, exog, segment)

    def to_annotations(
        self, raw: Any, *, keep: bool = False, states: xr.DataArray | None = None
    ) -> Any:
        """Mark the breaks or the states in an MNE recording.

        Parameters
        ----------
        raw : mne.io.Raw
            The recording that the result came from. If the result was made from
            ``as_recording(raw)``, any other crop of it will do as well.
        keep : bool
            Also return the annotations that `raw` has, so that they stay where they are.
        states : xarray.DataArray, optional
            Write spans such as "state 0", in place of the breaks. Pass what `states` returned, or
            the labels that `classify` gave to ``as_recording(raw)`` for any `raw`.

        Returns
        -------
        mne.Annotations
            One called "break", of no duration, at the first sample after each break that lies
            within `raw`, or else the spans. Pass them to ``raw.set_annotations``.
        """
        from xbreaks._analysis.annotations import to_annotations

        return to_annotations(self._obj, raw, keep, states)

    def network(
        self,
        threshold: float = 0.0,
        *,
        standardize: bool = True,
        self_loops: bool = False,
        renumber: bool = True,
    ) -> pd.DataFrame:
        """List the edges of each segment's Granger network.

        Parameters
        ----------
        threshold : float
            Keep the edges whose weight is larger than this in magnitude.
        standardize : bool
            Apply `threshold` to ``standardized_weight``, which is free of units: the response of
            the target, in its noise deviations, to one noise deviation of the source. ``False``
            applies it to the coefficient itself.
        self_loops : bool
            Also list each channel's effect on itself.
        renumber : bool
            In a selection such as ``result.isel(segment=[3, 4])``, number the segments from 0, as
            ``isel`` does. ``False`` keeps the numbers of the whole result, as the plots do.

        Returns
        -------
        pandas.DataFrame
            A row per edge and lag. The columns are the batch dimensions, ``segment``,
            ``source``, ``target``, ``lag``, ``weight`` (the coefficient), ``standardized_weight``
            and the batch's other coordinates. A low-rank part of the coefficients is left out.
        """
        from xbreaks._analysis.network import network

        return network(self._obj, threshold, standardize, self_loops, renumber)

    def to_networkx(
        self,
        segment: int,
        threshold: float = 0.0,
        *,
        standardize: bool = True,
        self_loops: bool = False,
    ) -> nx.DiGraph:
        """Build the Granger network of one segment as a graph. Needs the ``graph`` extra.

        Parameters
        ----------
        segment : int
            The segment's number. -1 is the last.
        threshold, standardize, self_loops
            As in `network`.

        Returns
        -------
        networkx.DiGraph
            A node per channel, and edges from source to target. Each edge has the ``lag``,
            ``weight`` and ``standardized_weight`` of its strongest lag.
        """
        from xbreaks._analysis.network import to_networkx

        return to_networkx(self._obj, segment, threshold, standardize, self_loops)
