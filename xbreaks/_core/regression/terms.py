"""The terms of a regression, as functions of real time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..outcomes import Kind

TREND = 1  # the trend's column, if there is one. The level's is 0.
MIN_OWN_SHARE = 1e-4  # of a wave's variance, which the terms before it must leave unexplained
MAX_EXACT = 2500  # samples up to which the classical search costs every segment
MAX_GRID = 2**15  # points at which the search of a longer recording starts


class Wave(NamedTuple):
    """A cosine or a sine, of which two make a harmonic of a season."""

    season: str | float  # as it was given
    harmonic: int
    period: float  # of the harmonic, in the unit of the times
    is_sine: bool

    @property
    def name(self) -> str:
        season = self.season if isinstance(self.season, str) else f"{self.season:g}"
        return f"{'sin' if self.is_sine else 'cos'}{self.harmonic}_{season}"

    def unresolved(self, why: str = "they cover too few of its phases") -> str:
        """The error if the times cannot tell it from the terms before it."""
        lower = self.harmonic - 1
        cure = f"Pass harmonics={lower}." if lower else "Leave out that season."
        return (
            f"The times cannot resolve harmonic {self.harmonic} of season={self.season!r}: "
            f"{why}. {cure}"
        )


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of the design, in order: the level, any trend, the waves and the drivers.

    Dates are counted in years from 1970, durations in seconds, and numbers as they are.
    """

    times: np.ndarray  # (position,)
    trend: bool
    waves: tuple[Wave, ...]
    drivers: tuple[str, ...]
    is_robust: bool
    fixed: frozenset[str] = frozenset()  # the names of those that keep one coefficient throughout
    min_span: float = 0.0  # the time that a segment must last
    min_span_text: str = ""  # that duration as it was given

    @property
    def names(self) -> list[str]:
        waves = [wave.name for wave in self.waves]
        return ["level", *["trend"] * self.trend, *waves, *self.drivers]

    @property
    def kinds(self) -> np.ndarray:
        """The (term,) `Kind` of a change in each."""
        counts = [1, self.trend, len(self.waves), len(self.drivers)]
        return np.repeat([Kind.LEVEL, Kind.TREND, Kind.SEASON, Kind.DRIVERS], counts)

    @property
    def is_fixed(self) -> np.ndarray:
        return np.array([name in self.fixed for name in self.names])

    @property
    def n_changing(self) -> int:
        return len(self.names) - len(self.fixed)

    @property
    def n_line(self) -> int:
        """How many of the level and the trend change."""
        return int((~self.is_fixed[: 1 + self.trend]).sum())

    def min_size(self, asked: int | None, n_samples: int) -> int:
        """The samples in the shortest segment. The classical default is strucchange's 15%."""
        if asked is None and not self.min_span:
            asked = self.n_changing + 5 if self.is_robust else int(0.15 * n_samples)
        return max(asked or 0, self.n_changing + 1)

    def columns(self, times: np.ndarray, origin: np.ndarray | float = 0.0) -> np.ndarray:
        """The (time, term) design without the drivers. The trend is 0 at the time `origin`."""
        columns = [np.ones(len(times)), *[times - origin] * self.trend]
        for _, _, period, is_sine in self.waves:
            angle = 2 * np.pi * (times / period % 1)
            columns.append(np.sin(angle) if is_sine else np.cos(angle))
        return np.column_stack(columns)
