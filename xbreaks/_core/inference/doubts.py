"""What stands against a segment's tests and bootstrap draws, in words for the user."""

from collections.abc import Callable

from .band_limit import is_band_limited
from .estimates import Fit
from .rows import Rows

# Takes a message and the segment that it is about, whose name is to replace "{segments}".
Notify = Callable[[str, int], None]

_MEMORY = (
    "The residuals are autocorrelated in {segments}, so lags is too low, and p values may be too "
    "small and bands too narrow. Fit again with more, as in data.breaks.fit(result, lags='auto')."
)
_BAND_LIMITED = (
    "The data are band-limited in {segments}: a filter has emptied part of the spectrum. No test "
    "or band of a VAR holds on such data, with any number of lags, and many absent links will look "
    "significant. Fit and test the unfiltered recording at the same breaks. A notch, or a "
    "high-pass against slow drift, does no harm."
)
_COLLINEAR = (
    "Some channels are exact combinations of others in {segments}, as after an average reference. "
    "Their links cannot be told apart, so their tests are NaN, and a bootstrap splits their effect "
    "among them. Leave one of them out, and fit again."
)
_TRIALS_DIFFER = (
    "The pooled recordings differ in their links by more than chance in {segments}, so p values "
    "are too small and bands too narrow. If they are subjects, detect with share= in place of "
    "pool=, and test with across=."
)
_UNIT_ROOT = (
    "The model is near a unit root in {segments}, as for random walks and trends, so p values may "
    "be far too small, and bands misplaced. Difference the data, as in data.diff('time'), and fit "
    "again."
)
# In 99 of 100 random walks of n samples, the fitted root is within this many nths of one. That is
# the Dickey-Fuller quantile. A short segment is that close with any root, so it must be large too.
_WALK_WITHIN, _LEAST_ROOT = 20.0, 0.9


def doubts_about(fit: Fit, rows: Rows, radius: float) -> list[str]:
    """The messages for a `fit` to these `rows`, whose sparse model has this spectral `radius`."""
    is_filtered = is_band_limited(rows.values, rows.start, rows.stop, rows.channels)
    is_near_unit_root = radius > max(1 - _WALK_WITHIN / (rows.stop - rows.start), _LEAST_ROOT)
    # A filter also causes memory and roots near 1, and then their usual cures do not help.
    applies = {
        _BAND_LIMITED: is_filtered,
        _UNIT_ROOT: is_near_unit_root and not is_filtered,
        _MEMORY: fit.has_memory and not is_filtered,
        _COLLINEAR: fit.is_collinear,
        _TRIALS_DIFFER: fit.trials_differ,
    }
    return [message for message in applies if applies[message]]
