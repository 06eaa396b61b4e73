"""Files on disk -> a (time, channel) DataArray."""

from xbreaks._readers.entry import is_zarr_store, open_recording

__all__ = ["is_zarr_store", "open_recording"]
