"""Files on disk -> a (time, channel) DataArray."""

from xbreaks._readers.entry import open_recording

__all__ = ["open_recording"]
