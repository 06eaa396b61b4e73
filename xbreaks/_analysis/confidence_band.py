"""From bootstrap draws of anything to its confidence band."""

import numpy as np
import xarray as xr

from xbreaks._analysis.reading import DRAW
from xbreaks._execution.graphs import with_leaf_layers
from xbreaks._inputs.options import check_level


def confidence_band(draws: xr.DataArray, level: float = 0.95) -> xr.Dataset:
    """Turn what was computed from bootstrap draws into an estimate and a band, without bias.

    Noise in the coefficients makes any sum of their squares too large, such as a spillover, PDC or
    power. The draws have that bias twice, so their plain quantiles can miss a small true value
    altogether. This measures the bias, as the draws' mean less draw 0, and takes it out. For
    coefficients and impulse responses there is next to none.

    Parameters
    ----------
    draws : xarray.DataArray
        Numbers along ``draw``, from the result of ``bootstrap``. They must include draw 0.
    level : float
        The chance that the band holds the true value, for each value on its own.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``lower`` and ``upper``, without ``draw``. They are NaN where any draw is.
        They can fall below 0 for a share that is near it. For power, take the band of its log.

    See Also
    --------
    xarray.Dataset.breaks.bootstrap : Makes the draws.

    Examples
    --------
    >>> data = xbreaks.simulate("paper1")["data"]
    >>> draws = data.breaks.detect().breaks.bootstrap(data, n_draws=100)
    >>> share = draws.breaks.impulse_response(steps=5)["variance_share"]
    >>> list(xbreaks.confidence_band(share, level=0.9))
    ['estimate', 'lower', 'upper']
    """
    check_level(level)
    if not isinstance(draws, xr.DataArray):
        raise TypeError(
            f"draws must be a DataArray, not {type(draws).__name__}. Select one variable, as in "
            "draws.breaks.spectrum()['pdc']."
        )
    if DRAW not in draws.indexes or 0 not in draws.indexes[DRAW] or draws.sizes[DRAW] < 2:
        raise ValueError(
            "A band takes several draws along 'draw', and draw 0, which is the fit itself. "
            "Compute the values from all that result.breaks.bootstrap(data) returns."
        )
    fit, others = draws.sel({DRAW: 0}, drop=True), draws.drop_sel({DRAW: 0})
    if others.chunks is not None:
        others = others.chunk(dict.fromkeys(others.dims, "auto") | {DRAW: -1})
    bias = others.mean(DRAW, skipna=False) - fit
    lower, upper = xr.apply_ufunc(
        _quantiles,
        others,
        input_core_dims=[[DRAW]],
        output_core_dims=[[], []],
        kwargs={"level": level},
        dask="parallelized",
        output_dtypes=[float, float],
    )
    band = {"estimate": fit - bias, "lower": lower - 2 * bias, "upper": upper - 2 * bias}
    variables = {name: values.assign_attrs(draws.attrs) for name, values in band.items()}
    return with_leaf_layers(xr.Dataset(variables, attrs={"level": float(level)}))


def _quantiles(draws: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    # With this rule, one more draw falls between the two with the chance `level`, however few.
    return tuple(np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-1, method="weibull"))
