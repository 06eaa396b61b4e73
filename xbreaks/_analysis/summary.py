"""The breaks as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._analysis.reading import batch_dims, labels_along, select
from xbreaks._analysis.times import in_own_zone

COLUMNS = ("break_index", "break_time", "break_lower", "break_upper", "break_score")


def summary(result: xr.Dataset) -> pd.DataFrame:
    """A row per break. See ``ResultMethods.summary``."""
    result = select(result, "break_index", "break_contribution", optional=COLUMNS[1:])
    dims = [*batch_dims(result), "breakpoint"]
    if not result.sizes["breakpoint"]:
        result = result.compute()  # dask cannot take the maximum of an empty array
    # Reduced before it is computed, since a study's padded contributions can be large.
    shares = result["break_contribution"].fillna(-np.inf)
    table = result[[name for name in COLUMNS if name in result]].assign(
        top_channel=shares.argmax("target"), top_contribution=shares.max("target")
    )
    table = table.compute().transpose(*dims)

    rows = np.nonzero(table["break_index"].values >= 0)
    levels = [labels_along(table, dim)[row] for dim, row in zip(dims, rows, strict=True)]
    frame = pd.DataFrame(
        {name: column.values[rows] for name, column in table.items()},
        index=pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0],
    )
    if "break_time" in frame:
        frame["break_time"] = in_own_zone(pd.Index(frame["break_time"]), result["break_time"].attrs)
    frame["top_channel"] = labels_along(result, "target")[frame["top_channel"]]
    known = np.isfinite(frame["top_contribution"])
    for name in ("top_channel", "top_contribution"):
        frame[name] = frame[name].where(known)
    return frame
