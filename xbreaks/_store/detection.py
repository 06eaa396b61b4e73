"""`detect_to_store`: detection that writes to zarr as it goes, and picks up where it stopped."""

import os
from typing import Any

import xarray as xr

from xbreaks._core.outcomes import Status
from xbreaks._execution.call import prepare
from xbreaks._execution.job import warn_if_not_converged
from xbreaks._execution.run import warn_if_capped
from xbreaks._inputs.options import flag


def detect_to_store(
    data: xr.DataArray | xr.Dataset,
    store: str | os.PathLike[str] | Any,
    dim: str = "time",
    channel_dim: str | list[str] | None = None,
    *,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Detect the breaks of many recordings, and write each result to zarr as it is ready.

    Called again after an interruption, it does only what is missing. Until a recording is wholly
    written, its ``status`` in the store is "pending".

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        The recordings, in memory or on disk, chunked in any way.
    store : str, path or zarr store
        Where the result goes: a folder or an fsspec URL that every dask worker can write to.
    dim, channel_dim
        As in ``detect``.
    overwrite : bool
        Start afresh, and delete the arrays of the zarr store that is there. Other files, groups
        and stores in its folder are kept. A store that the input may come from is refused, and
        so is a result to which you have added variables.
    **options
        The other options of ``detect``. Only ``on_error``, ``progress`` and ``max_memory`` may
        change when a run is resumed.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. It has the variables of ``detect``, padded to ``max_breaks``.

    Raises
    ------
    FileExistsError
        If something else is at `store`.
    BlockingIOError
        If another call is at work on `store`.
    ValueError
        If the store was begun with other options or on another study, or if the values or the
        drivers of a finished recording have changed.

    See Also
    --------
    xarray.DataArray.breaks.detect : The same result in memory, or lazily.

    Examples
    --------
    >>> subjects = [xbreaks.simulate("paper1", seed=seed)["data"] for seed in range(3)]
    >>> study = xr.concat(subjects, "subject")
    >>> xbreaks.detect_to_store(study, "breaks.zarr")["n_breaks"].values.tolist()
    [2, 2, 2]
    """
    # Imported here, since they import zarr.
    from xbreaks._store.opening import open_or_create, stored_statuses
    from xbreaks._store.safety import located, locked
    from xbreaks._store.template import opened
    from xbreaks._store.writing import write_pending

    given = {"dim": dim, "channel_dim": channel_dim, **options}
    call = prepare("detect", data, given, lazy=True)
    store = located(store)
    with locked(store) as lease:
        root = open_or_create(store, call, flag("overwrite", overwrite), lease)
        write_pending(store, root, call, lease)
        statuses = stored_statuses(root)
    if (statuses == Status.PENDING).any():
        raise OSError(
            f"The workers finished, but their results are not in {store}. Use a folder or URL "
            "that this process and all workers share."
        )
    warn_if_not_converged(statuses)
    if options.get("max_breaks") is None:
        warn_if_capped(statuses)
    return opened(store, call)
