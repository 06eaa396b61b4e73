"""Find where a multichannel time series changes, and the Granger network of each stretch.

Importing xbreaks adds ``.breaks`` to xarray's DataArray and Dataset:

>>> result = recording.breaks.detect()  # doctest: +SKIP
"""

from xbreaks import _accessor, metrics  # noqa: F401  (registers the accessor)
from xbreaks._analysis.confidence_band import confidence_band
from xbreaks._core.settings import Regression, Tuning
from xbreaks._learning import learn_penalty
from xbreaks._monitor import Monitor
from xbreaks._readers import as_recording, open_recording
from xbreaks._simulation import simulate
from xbreaks._store.detection import detect_to_store
from xbreaks._version import version as _installed_version

__version__ = _installed_version()

__all__ = [
    "Monitor",
    "Regression",
    "Tuning",
    "__version__",
    "as_recording",
    "confidence_band",
    "detect_to_store",
    "learn_penalty",
    "metrics",
    "open_recording",
    "simulate",
]
