"""The breaks as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._analysis.reading import batch_columns, batch_dims, labels_along, select
from xbreaks._analysis.times import in_own_zone

COLUMNS = ("break_index", "break_time", "break_lower", "break_upper", "break_score")
# Older results lack these. They follow the other columns, which so keep their places.
LATER_COLUMNS = ("break_kind", "break_lower_time", "break_upper_time")


def summary(result: xr.Dataset) -> pd.DataFrame:
    """A row per break. See ``ResultMethods.summary``."""
    result = select(result, "break_index", "break_contribution", optional=COLUMNS + LATER_COLUMNS)
    dims = [*batch_dims(result), "breakpoint"]
    if not result.sizes["breakpoint"]:
        result = result.compute()  # dask cannot take the maximum of an empty array
    # Reduced before it is computed, since a study's padded contributions can be large.
    shares = result["break_contribution"].fillna(-np.inf)
    table = result[[name for name in COLUMNS if name in result]].assign(
        top_channel=shares.argmax("target"), top_contribution=shares.max("target")
    )
    table = table.assign({name: result[name] for name in LATER_COLUMNS if name in result})
    table = table.compute().transpose(*dims)

    rows = np.nonzero(table["break_index"].values >= 0)
    levels = [labels_along(table, dim)[row] for dim, row in zip(dims, rows, strict=True)]
    frame = pd.DataFrame(
        {name: column.values[rows] for name, column in table.items()},
        index=pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0],
    )
    for name in frame.columns[frame.columns.str.endswith("_time")]:
        frame[name] = in_own_zone(pd.Index(frame[name]), result[name].attrs)
    if "break_kind" in frame:
        frame["break_kind"] = frame["break_kind"].map(_meanings(result["break_kind"]))
    frame["top_channel"] = labels_along(result, "target")[frame["top_channel"]]
    known = np.isfinite(frame["top_contribution"])
    for name in ("top_channel", "top_contribution"):
        frame[name] = frame[name].where(known)
    for name, column in batch_columns(result, rows[:-1], frame.columns).items():
        frame[name] = column
    return frame


def _meanings(flag: xr.DataArray) -> dict[int, str]:
    values = np.ravel(flag.attrs["flag_values"]).tolist()
    return dict(zip(values, flag.attrs["flag_meanings"].split(), strict=True))
