"""The methods of ``result.breaks`` that say what changed, and how sure that is.

Each imports its module when called, so that ``import xbreaks`` stays light.
"""

import xarray as xr
from numpy.typing import ArrayLike


class SegmentMethods:
    """Tests, states, spectra and responses of a result of ``detect`` or ``fit``."""

    _obj: xr.Dataset

    def test_links(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
        across: str | None = None,
        groups: str | None = None,
    ) -> xr.Dataset:
        """Test every possible link of each segment for Granger causality.

        The links are estimated anew, so the tests hold whichever the sparse fit chose: by least
        squares with errors that are robust to changing variance, or by double selection in a
        segment with fewer than two samples for each predictor. Pooled trials all add their rows.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any.
        across : str, optional
            A batch dimension, such as subjects. Test the mean link over it, with each recording's
            estimate as one observation: Student's t test, or Hotelling's for several lags. The
            recordings must have equally many breaks and lags. Skipped ones are left out.
        groups : str, optional
            A coordinate along `across` with two values. Test the second group in sorted order less
            the first, by Welch's test. A recording whose value is missing is in neither.

        Returns
        -------
        xarray.Dataset
            ``estimate`` and ``standard_error`` (segment, lag, target, source). ``p_value``
            (segment, target, source) tests all lags of a pair together, and ``q_value`` is
            adjusted for false discoveries within the segment. Too short a segment, and a channel
            that is constant or mostly missing in it, get NaN.

        Warns
        -----
        UserWarning
            If the residuals are autocorrelated, which means that ``lags`` is too low, if a
            segment is near a unit root, as a random walk is, if a filter has made the data
            band-limited, or if pooled trials differ in their links. It names the segments.

        See Also
        --------
        xarray.Dataset.breaks.test_changes : Whether a link differs between two segments.
        xarray.Dataset.breaks.network : The links of the sparse fit, which are not tested.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> q_value = result.breaks.test_links(data)["q_value"]
        >>> bool(q_value.sel(segment=0, source=1, target=0) < 0.05)
        True
        """
        from xbreaks._analysis.significance import link_tests

        return link_tests(self._obj, data, exog, across, groups)

    def test_terms(
        self,
        data: xr.DataArray | xr.Dataset,
        exog: xr.DataArray | xr.Dataset | None = None,
        *,
        across: str | None = None,
        groups: str | None = None,
    ) -> xr.Dataset:
        """Test each coefficient of a `Regression` against zero, in each segment.

        The standard errors allow for autocorrelation and unequal variance. With ``robust=False``
        they are the classical ones, from one variance for all segments. The breaks count as known.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any.
        across, groups
            As in `test_links`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``standard_error``, ``p_value`` and ``q_value`` (segment, target, term).
            The estimates are the result's ``term_coefficients``. The p values are Student's, and
            the q values are adjusted for false discoveries within the segment. All but the estimate
            are NaN for a term that the segment cannot tell from the others.

        See Also
        --------
        xarray.Dataset.breaks.test_changes : Whether a coefficient differs between two segments.
        xarray.Dataset.breaks.components : The curves that the terms make.

        Examples
        --------
        >>> time = np.arange(200)
        >>> noise = np.random.default_rng(0).normal(size=200)
        >>> data = xr.DataArray(noise + (time >= 100) * time / 10, {"time": time})
        >>> result = data.breaks.detect(model=xbreaks.Regression(trend=True))
        >>> p_value = result.breaks.test_terms(data)["p_value"]
        >>> (p_value.sel(term="trend").squeeze() < 0.01).values.tolist()
        [False, True]
        """
        from xbreaks._analysis.significance import term_tests

        return term_tests(self._obj, data, exog, across, groups)

    def test_changes(
        self,
        data: xr.DataArray | xr.Dataset,
        between: tuple[int, int] | None = None,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
        across: str | None = None,
        groups: str | None = None,
    ) -> xr.Dataset:
        """Test every possible link, or each term of a `Regression`, for a change at each break.

        The breaks count as known, so the p values are too small at one that was barely found.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from.
        between : (int, int), optional
            Compare these two segments instead: the second less the first. -1 is the last.
            ``breakpoint`` then has length one. A recording of a batch that lacks either gets NaN.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any.
        across, groups
            As in `test_links`, for each recording's change.

        Returns
        -------
        xarray.Dataset
            The variables of `test_links`, for the later segment less the earlier, with
            ``breakpoint`` in place of ``segment``. A regression has those of `test_terms`. Its
            levels are compared at the start of the later segment, as in ``break_magnitude``. A
            term that both segments share has a change of 0, which is not tested.

        Warns
        -----
        UserWarning
            As in `test_links`.

        See Also
        --------
        xarray.Dataset.breaks.plot_changes : Draw the significant changes.
        xarray.Dataset.breaks.test_links : Whether a link is there at all.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> q_value = result.breaks.test_changes(data)["q_value"]
        >>> (q_value.sel(source=1, target=0) < 0.05).values.tolist()  # at each break
        [True, True]
        """
        from xbreaks._analysis.significance import change_tests

        return change_tests(self._obj, data, between, exog, across, groups)

    def bootstrap(
        self,
        data: xr.DataArray | xr.Dataset,
        n_draws: int = 200,
        seed: int = 0,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Draw models that the data could also have given, to put a band on anything they imply.

        The draws are dense and unshrunk: they scatter around the estimates of `test_links`, with
        its standard errors. Their noise covariances vary too. Draw 0 is that unshrunk fit itself.
        The breaks stay where they are.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from. If it is lazy, as after ``data.chunk()``, so
            are the draws, and dask makes them in groups.
        n_draws : int
            Use 1,000 or more for the ends of a band that you publish.
        seed : int
            Fixes the draws, however they are grouped. More draws begin with the same ones.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any.

        Returns
        -------
        xarray.Dataset
            A batch of results along ``draw``, so every method for batches works on it. The
            draws differ in ``coefficients``, ``intercept``, ``exog_coefficients``,
            ``noise_covariance`` and ``spectral_radius``. They lack ``break_magnitude``.

        Warns
        -----
        UserWarning
            As in `test_links`, and if a segment has fewer than two complete samples for each
            coefficient of an equation. Its draws are then NaN.

        See Also
        --------
        xbreaks.confidence_band : The band of anything that was computed from the draws.
        xarray.Dataset.breaks.plot_spectrum : Draws the bands, when it is called on the draws.
        xarray.Dataset.breaks.test_links : Whether a link is there at all.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> draws = data.breaks.detect().breaks.bootstrap(data, n_draws=100)
        >>> responses = draws.breaks.impulse_response(steps=5)["response"]
        >>> xbreaks.confidence_band(responses)["lower"].dims
        ('segment', 'step', 'target', 'source')
        """
        from xbreaks._analysis.bootstrap import bootstrap

        return bootstrap(self._obj, data, n_draws, seed, exog)

    def states(
        self,
        data: xr.DataArray | xr.Dataset,
        n_states: int | None = None,
        *,
        exog: xr.DataArray | xr.Dataset | None = None,
    ) -> xr.DataArray:
        """Find which segments share one model: its coefficients, level and noise.

        Segments of a `Regression` are alike if one set of coefficients fits them, relative to the
        errors. A season must agree in size and phase, and drivers in their effects. A trend must
        agree in its slope and in the segment's mean level, so the teeth of a saw are one state.
        Fixed terms are taken out first: use ``fixed="trend"`` for states on top of a drift.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The recording that the result came from.
        n_states : int, optional
            How many states there are. By default, segments are joined until all that remain
            differ significantly.
        exog : xarray.DataArray or xarray.Dataset, optional
            The drivers, if the result has any.

        Returns
        -------
        xarray.DataArray
            Integers called ``state``, of shape (batch..., segment), numbered from 0 as they first
            appear in each recording. Padding gets -1, as does a VAR's segment under ten samples.

        Raises
        ------
        ValueError
            If the models plainly do not fit `data`. To label another recording, use `classify`.

        See Also
        --------
        xarray.Dataset.breaks.labels : The state of each sample.
        xarray.Dataset.breaks.classify : Find the states in another recording.

        Examples
        --------
        >>> models = [[[0.8]], [[-0.8]], [[0.8]]]
        >>> data = xbreaks.simulate(coefficients=models, n_samples=900)["data"]
        >>> data.breaks.detect().breaks.states(data).values.tolist()
        [0, 1, 0]
        """
        from xbreaks._analysis.states import states

        return states(self._obj, data, n_states, exog)

    def spectrum(self, frequencies: ArrayLike | None = None) -> xr.Dataset:
        """Compute the spectra that each segment's model implies.

        They come from the sparse fit, in which a weak link is exactly zero. For unshrunk values
        with a band, call this on the draws of `bootstrap`.

        Parameters
        ----------
        frequencies : array_like, optional
            Default: 257 from zero to half the sampling rate. They are in Hz where time is in
            seconds, and otherwise in the ``units`` of the coordinate that is returned.

        Returns
        -------
        xarray.Dataset
            ``power`` (segment, frequency, target), a one-sided density. ``coherence``, ``pdc``,
            ``gpdc`` and ``dtf`` (segment, frequency, target, source), all squared. Both kinds of
            partial directed coherence sum to one over targets, and the directed transfer
            function over sources.

        Warns
        -----
        UserWarning
            If a segment is unstable. Its values are NaN, unless it is a bootstrap draw.

        See Also
        --------
        xarray.Dataset.breaks.plot_spectrum : Draw the spectra.
        xarray.Dataset.breaks.bootstrap : Draws that give them a band.

        Examples
        --------
        >>> rhythm = [[[[1.45]], [[-0.8]]]]  # one segment, two lags and one channel
        >>> data = xbreaks.simulate(coefficients=rhythm, n_samples=2000)["data"]
        >>> power = data.breaks.detect(lags=2).breaks.spectrum()["power"]
        >>> round(power.idxmax("frequency").item(), 1)  # cycles per sample
        0.1
        """
        from xbreaks._analysis.dynamics import spectrum

        return spectrum(self._obj, frequencies)

    def impulse_response(self, steps: int) -> xr.Dataset:
        """Follow a shock to each channel through each segment's model.

        That is the sparse fit, in which a weak link is exactly zero. For unshrunk responses with a
        band, call this on the draws of `bootstrap`.

        Parameters
        ----------
        steps : int
            How many samples to follow it for, that of the shock included.

        Returns
        -------
        xarray.Dataset
            ``response`` (segment, step, target, source) to a shock of one unit at step 0.
            ``variance_share`` (segment, target, source), the generalised decomposition of the
            forecast error over those steps, which sums to one over sources.

        Warns
        -----
        UserWarning
            If a segment is unstable. Its values are NaN, unless it is a bootstrap draw.

        See Also
        --------
        xarray.Dataset.breaks.bootstrap : Draws that give the responses a band.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> result = data.breaks.detect()
        >>> result.breaks.impulse_response(steps=5)["response"].dims
        ('segment', 'step', 'target', 'source')
        """
        from xbreaks._analysis.dynamics import impulse_response

        return impulse_response(self._obj, steps)
