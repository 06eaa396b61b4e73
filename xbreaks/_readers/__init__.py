"""Files on disk, and the objects of other libraries -> a (time, channel) DataArray."""

from xbreaks._readers.files import can_stay_on_disk, is_zarr_store, open_recording
from xbreaks._readers.objects import as_recording

__all__ = ["as_recording", "can_stay_on_disk", "is_zarr_store", "open_recording"]
