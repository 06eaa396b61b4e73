"""What a model tells the rest of the package, and the one place that picks the model.

The planner asks a `Model`, the pipeline its `Stages`, a study each recording's `Part`, and the
methods of a result its `Predictor`. Only `Model.open` may import numba. Shapes and terms are those
of `data/samples.py`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence, Sized
from typing import TYPE_CHECKING, Any, Protocol

from .regression.model import StatedRegression
from .var.models import AdaptiveVar, PaperVar

if TYPE_CHECKING:
    import numpy as np

    from .data.samples import Margins, Timeline
    from .data.stack import Values
    from .outcomes import Fields, Record
    from .search.optimal import Cost
    from .search.selection import Criterion
    from .settings import Map, Settings


def model_of(settings: Settings) -> Model:
    """The model that the options of a call ask for."""
    if settings.model is not None:
        return StatedRegression(settings)
    return PaperVar(settings) if settings.method == "paper" else AdaptiveVar(settings)


class Model(Protocol):
    """A model with its options, before any value is read. A `shape` is (trial, time, variable)."""

    def check(self, options: Sequence[str]) -> None:
        """Raise if it cannot serve these `options`, which are among exog, pool and share."""

    def fields(self, stage: str) -> set[str]:
        """The fields that it adds to the result of a `stage`. `_result.FIELDS` describes them."""

    def min_sizes(self) -> dict[str, int]:
        """The least sizes of the dimensions that only its fields have, where those exceed 0."""

    def max_sizes(self, n_samples: int, n_channels: int) -> dict[str, int]:
        """The greatest sizes of those dimensions, to which a lazy result is padded."""

    def memory(self, shape: tuple[int, int, int], *, return_path: bool = False) -> int:
        """The bytes that the stages take for one recording, beyond the input itself."""

    def tile_edges(self, n_positions: int, n_series: int) -> np.ndarray:
        """The positions that cut a recording into tiles, with both of its ends."""

    def stack_size(self, shape: tuple[int, ...]) -> int:
        """The most recordings that go through the stages together."""

    def choices(self, records: Sequence[Record]) -> dict[str, Any]:
        """The settings that it may leave to the data: as the `records` chose them, or as asked."""

    def min_size(self, choices: dict[str, Any]) -> int:
        """The samples in the shortest segment, under those `choices`."""

    def open(self, values: Values, run: Map) -> Stages:
        """Survey a stack of recordings. All further work waits until it is asked for."""

    def predictor(self) -> Predictor:
        """What applies the segments' fitted models to data."""


class Search(Protocol):
    """What stages one and two need: of a model on a stack, or of a study as a whole."""

    @property
    def timeline(self) -> Timeline: ...

    @property
    def min_size(self) -> int:
        """The samples in the shortest segment."""

    @property
    def fields(self) -> Record:
        """What every stage reports of all the recordings: `channel_used`, and the choices."""

    def candidates(self, *, return_path: bool) -> tuple[np.ndarray, Fields]:
        """The sorted samples that may be breaks, and the model's own fields of stage one."""

    def criterion(self, candidates: np.ndarray) -> Criterion:
        """The costs of the segments between the sorted `candidates`, and a break's penalty."""


class Stages(Search, Protocol):
    """A model on a stack. `breaks` are sorted samples."""

    @property
    def min_samples(self) -> int:
        """The fewest samples that a segment's model can be fitted to."""

    def search_alone(self) -> tuple[Part, np.ndarray]:
        """One recording's part in a study, and its own breaks, whatever the options say."""

    def part(self, summary: Any) -> Part:
        """That part again, from its `summary` and with no search."""

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""

    def margins(self, breaks: np.ndarray, reach: np.ndarray, is_known: np.ndarray) -> Margins:
        """What to trim around the breaks, given the (break, 2) `reach` of their intervals.

        A break `is_known` if the user gave it, and no search found it.
        """

    def kinds(self, breaks: np.ndarray) -> np.ndarray:
        """The `Kind` of change at each break."""

    def estimate(self, ranges: np.ndarray) -> tuple[dict[str, np.ndarray], Fields]:
        """Fit each (segment, 2) range. Returns the segments' fields, and the recordings'."""

    def magnitudes(self, breaks: np.ndarray, by_segment: dict[str, np.ndarray]) -> np.ndarray:
        """The (break, input channel) change of level, later less earlier, in the input's units.

        `by_segment` is what `estimate` returned, and by now has the segments' positions too.
        """


class Part(Protocol):
    """One recording in a study, with its values at hand. `breaks` are its own sorted samples.

    The costs are deviances with a charge for their parameters, on the scale of `min_penalty`.
    """

    @property
    def summary(self) -> Any:
        """What the search has learnt, for the study to keep. It holds no values."""

    @property
    def n_parameters(self) -> np.ndarray:
        """Those of one segment, as (1,)."""

    @property
    def fields(self) -> Record:
        """Its own fields of stage two."""

    @property
    def gaps(self) -> np.ndarray:
        """The positions that come after a gap in the time axis itself."""

    @property
    def tempering(self) -> float:
        """The power of the likelihood that gives a break's interval, or 0 to estimate it."""

    def costs(self, levelled: np.ndarray | None = None, transitions: Sized = ()) -> Cost:
        """The cost of any range, even an empty one. See `block_search.segment_costs`."""

    def gains(
        self, breaks: np.ndarray, levelled: np.ndarray | None, transitions: Sized
    ) -> np.ndarray:
        """The (break, channel) gains under those costs, up to a factor for each break."""

    def evidence(self, splits: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """For each sorted (split, 3): the samples near its break, and `location.Evidence`."""

    def misfit(self, breaks: np.ndarray) -> float:
        """How many times the least penalty it would need, if the `breaks` were given."""

    def transition_losses(self, edges: np.ndarray) -> np.ndarray:
        """As in `refinement.transition_losses`, or zeros if no change counts as gradual."""


class Predictor(Protocol):
    """Functions of one recording's (time, variable) `values` and of its result's `VARIABLES`.

    The variables are padded, and `exog_coefficients` is left out if there is no driver. With
    `own_offset`, the recording is one of some pooled trials that each have an offset.
    """

    VARIABLES: tuple[str, ...]

    def residuals(self, values: np.ndarray, *variables: Any, own_offset: bool) -> np.ndarray:
        """The (time, channel) prediction errors."""

    def chunk_residuals(self, values: np.ndarray, *arguments: Any) -> np.ndarray:
        """The same between two positions, which come after the variables."""

    def forecast(
        self,
        values: np.ndarray,
        drivers: np.ndarray | None,
        *variables: Any,
        steps: int,
        own_offset: bool,
    ) -> np.ndarray:
        """The (step, channel) expected values after the last segment."""

    def half_widths(
        self,
        values: np.ndarray,
        drivers: np.ndarray | None,
        noise_covariance: np.ndarray,
        n_fitted: np.ndarray,
        *variables: Any,
        steps: int,
        level: float,
    ) -> np.ndarray:
        """Half the (step, channel) width of the prediction interval around that forecast."""
