"""The methods of ``result.breaks`` that apply its models to data.

Each imports its module when called, so that ``import xbreaks`` stays light.
"""

from typing import TypeVar

import xarray as xr
from numpy.typing import ArrayLike

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


class PredictionMethods:
    """Labels, residuals and forecasts from a result of ``detect`` or ``fit``."""

    _obj: xr.Dataset

    def classify(
        self,
        data: xr.DataArray | xr.Dataset,
        states: xr.DataArray | ArrayLike | None = None,
        *,
        penalty: float = 1.0,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> xr.DataArray:
        """Label each sample of any recording by the segment or state whose model fits there.

        Every sample gets the best of the models, even where none of them fits well. The curves of a
        `Regression` are taken at the real times of `data`, at any rate: a season keeps its phase,
        and a trend goes on beyond its segment. If it is robust, up to three odd samples in a row
        count as outliers.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            A recording or a batch with the result's channels, in the same units and, for a VAR, at
            the same rate. Along a batch dimension that the result has too, each recording gets its
            own models.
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
        xarray.Dataset.breaks.labels
            Number the samples of the recording that the result came from.
        xarray.Dataset.breaks.plot
            Takes these labels as ``states``, and so does ``to_annotations``.

        Examples
        --------
        >>> result = xbreaks.simulate("paper1", seed=0)["data"].breaks.detect()
        >>> new = xbreaks.simulate("paper1", seed=1)["data"]
        >>> result.breaks.classify(new).values[[50, 150, 250]].tolist()
        [0, 1, 2]
        """
        from xbreaks._analysis.states import classify

        return classify(self._obj, data, states, penalty, exog)

    def residuals(
        self,
        data: Data,
        segment: int | None = None,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> Data:
        """Subtract from each sample the one-step prediction of its segment's model.

        For a `Regression` that is the fitted curve, which leaves the remainder of `components`.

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

        See Also
        --------
        xarray.Dataset.breaks.forecast : Predict beyond the end.
        xarray.Dataset.breaks.classify : Find which model fits where.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> round(float(result.breaks.residuals(data).std()), 2)  # the noise's deviation
        0.1
        """
        from xbreaks._analysis.forecasts import residuals

        return residuals(self._obj, data, exog, segment)

    def components(
        self, data: xr.DataArray | xr.Dataset, exog: xr.DataArray | xr.Dataset | None = None
    ) -> xr.Dataset:
        """Split the data into the parts of its `Regression`.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any.

        Returns
        -------
        xarray.Dataset
            ``trend`` (with the level), ``season``, ``drivers`` and ``remainder``, which add up to
            `data`. Each is shaped like it, and lazy if it is. The first three go on through its
            gaps and to its ends, and are 0 if the model has no such term. If `data` is a Dataset,
            its variables lie along a dimension ``variable``.

        See Also
        --------
        xarray.Dataset.breaks.test_terms : The coefficients, with standard errors.
        xarray.Dataset.breaks.forecast : Continue the curve.

        Examples
        --------
        >>> time = np.arange(120)
        >>> noise = np.random.default_rng(0).normal(scale=0.1, size=120)
        >>> data = xr.DataArray(np.sin(time * np.pi / 6) + 5 * (time >= 60) + noise, {"time": time})
        >>> parts = data.breaks.detect(model=xbreaks.Regression(season=12)).breaks.components(data)
        >>> parts["trend"].values[[59, 60]].round().tolist()
        [0.0, 5.0]
        """
        from xbreaks._analysis.forecasts import components

        return components(self._obj, data, exog)

    def forecast(
        self,
        data: Data,
        steps: int,
        segment: int | None = None,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> Data:
        """Continue the recording with the model of its last segment.

        A `Regression` continues its curve. Uneven dates go on at their median step, or else at the
        times that `exog` has.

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
            (batch..., step). Trading days skip the weekend, and the holidays that `exog` lacks.

        See Also
        --------
        xarray.Dataset.breaks.forecast_interval : The same with bounds.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> result.breaks.forecast(data, steps=3)["time"].values.tolist()
        [300, 301, 302]
        """
        from xbreaks._analysis.forecasts import forecast

        return forecast(self._obj, data, steps, exog, segment)

    def forecast_interval(
        self,
        data: xr.DataArray | xr.Dataset,
        steps: int,
        level: float = 0.95,
        segment: int | None = None,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Forecast the recording, with an interval for each future sample.

        The interval allows for the noise to come, for the error of the fitted model, and for any
        gaps just before the end. It assumes Gaussian noise, known drivers, and no new break.

        For a `Regression` it leaves out outliers. It needs the data that the result came from, also
        with `segment`, and the drivers at those times too.

        Parameters
        ----------
        data, steps
            As in `forecast`.
        level : float
            The chance that a sample falls between its bounds.
        segment, exog
            As in `forecast`.

        Returns
        -------
        xarray.Dataset
            ``forecast``, ``lower`` and ``upper``, each shaped like a forecast. If `data` is a
            Dataset, its variables lie along a dimension ``variable``.

        See Also
        --------
        xarray.Dataset.breaks.forecast : The expected values alone.
        xarray.Dataset.breaks.bootstrap
            Bands for what the models imply, without the noise to come.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> interval = data.breaks.detect().breaks.forecast_interval(data, steps=5, level=0.9)
        >>> list(interval), interval["lower"].shape
        (['forecast', 'lower', 'upper'], (5, 20))
        """
        from xbreaks._analysis.forecasts import forecast_interval

        return forecast_interval(self._obj, data, steps, level, exog, segment)
