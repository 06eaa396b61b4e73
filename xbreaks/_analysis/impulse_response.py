"""Impulse responses of a result, with their axis."""

from functools import partial

import numpy as np
import xarray as xr

from xbreaks._analysis.outputs import Output, labelled
from xbreaks._analysis.reading import DYNAMICS, SEED, check_count, fields, select
from xbreaks._core.inference.dynamics import impulse_responses

_RESPONSES = {
    "response": Output(("segment", "step", "target", "source"), "response to a unit shock"),
    "variance_share": Output(("segment", "target", "source"), "share of forecast error variance"),
}


def impulse_response(result: xr.Dataset, steps: int) -> xr.Dataset:
    """See ``SegmentMethods.impulse_response``."""
    check_count("steps", steps)
    result = select(result, *DYNAMICS)
    function = partial(impulse_responses, steps=steps, is_draw=SEED in result.attrs)
    found = labelled(
        function, fields(result, "lags", *DYNAMICS), _RESPONSES, result, {"step": steps}
    )
    attrs = {"long_name": "samples after the shock"}
    return found.assign_coords(step=("step", np.arange(steps), attrs))
