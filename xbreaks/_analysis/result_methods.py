"""The methods of ``result.breaks``.

Each imports its module when called, so that ``import xbreaks`` stays light and needs no extra.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xbreaks._analysis.prediction_methods import PredictionMethods
from xbreaks._analysis.segment_methods import SegmentMethods

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


class ResultMethods(PredictionMethods, SegmentMethods):
    """What can be done with a result of ``detect`` or ``fit``, fresh or reopened."""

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

        See Also
        --------
        xarray.Dataset.breaks.plot : Draw the breaks.
        xarray.Dataset.breaks.network : Tabulate the links.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> result.breaks.summary()["break_kind"].tolist()
        ['dynamics', 'dynamics']
        """
        from xbreaks._analysis.tables import summary

        return summary(self._obj)

    def masked(self, *, as_text: bool = False) -> xr.Dataset:
        """Mark the padding as missing, so that xarray's means, counts and plots leave it out.

        Parameters
        ----------
        as_text : bool
            Write cftime dates, and those before 1678 or after 2262, as ISO text. xarray cannot
            save them with gaps and read them back.

        Returns
        -------
        xarray.Dataset
            The result with NaN or NaT for padding and for skipped recordings, which makes
            its integers floats. ``status`` and ``channel_used`` stay as they are.

        See Also
        --------
        xarray.Dataset.breaks.summary : A table of the breaks, with no padding.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> batch = xr.concat([data, data.where(data["time"] < 190)], "subject")
        >>> batch.breaks.detect().breaks.masked()["break_index"].values.tolist()
        [[100.0, 200.0], [100.0, nan]]
        """
        from xbreaks._analysis.reading import masked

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

        See Also
        --------
        xarray.Dataset.breaks.states : Find the segments that are alike.
        xarray.Dataset.breaks.classify : Label another recording.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> data.groupby(result.breaks.labels(data)).std().dims
        ('segment', 'channel')
        """
        from xbreaks._analysis.sample_labels import labels

        if states is True:
            states = self.states(data, exog=exog)
        return labels(self._obj, data, None if states is False else states, renumber)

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

        See Also
        --------
        xbreaks.as_recording : From MNE to a recording.

        Examples
        --------
        >>> import mne
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> raw = mne.io.RawArray(data.values.T, mne.create_info(20, 100, "eeg"), verbose=False)
        >>> result = xbreaks.as_recording(raw).breaks.detect()
        >>> result.breaks.to_annotations(raw).onset.tolist()
        [1.0, 2.0]
        """
        from xbreaks._analysis.sample_labels import to_annotations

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

        See Also
        --------
        xarray.Dataset.breaks.test_links : Which links are significant. The fitted ones need not be.
        xarray.Dataset.breaks.plot_network : Draw the links.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> links = result.breaks.network(threshold=0.3)
        >>> links.query("segment == 0 and target == 0")["source"].tolist()
        [1]
        """
        from xbreaks._analysis.tables import network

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

        See Also
        --------
        xarray.Dataset.breaks.network : The links of all segments as a table.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> list(result.breaks.to_networkx(0, threshold=0.3).predecessors(0))
        [1]
        """
        from xbreaks._analysis.tables import to_networkx

        return to_networkx(self._obj, segment, threshold, standardize, self_loops)
