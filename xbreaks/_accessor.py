"""``.breaks`` on a DataArray and on a Dataset: the public methods, thin and stateless."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

from xbreaks._analysis.result_methods import ResultMethods
from xbreaks._core.settings import Regression, Structure, Tuning
from xbreaks._execution.call import prepare
from xbreaks._execution.run import run
from xbreaks._inputs.options import DEFAULTS, INHERIT, Duration
from xbreaks._plots.methods import PlotMethods


class _Stages:
    """The methods that take recordings."""

    _obj: Any

    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        self._obj = obj

    def detect(
        self,
        dim: str = "time",
        channel_dim: str | Sequence[str] | None = None,
        *,
        model: Regression | Mapping[str, Any] | None = None,
        exog: xr.DataArray | xr.Dataset | None = None,
        pool: str | None = None,
        share: str | None = None,
        lags: int | Literal["auto"] = 1,
        method: Literal["adaptive", "paper"] = "adaptive",
        changes: Literal["any", "dynamics"] = "any",
        structure: Structure = "sparse",
        penalty: float = 1.0,
        n_breaks: int | None = None,
        max_breaks: int | None = None,
        min_size: int | Duration | None = None,
        tuning: Tuning | Mapping[str, Any] | None = None,
        on_error: Literal["raise", "flag"] | None = None,
        diagnostics: bool = False,
        progress: bool | None = None,
        max_memory: int | str = "4GB",
        seed: int = 0,
    ) -> xr.Dataset:
        """Find the breaks, and fit a sparse vector autoregression or a stated `model` between them.

        NaN marks a missing sample. Dask-backed input gives a lazy result.

        Parameters
        ----------
        dim : str
            The dimension that runs along time.
        channel_dim : str or list of str, optional
            The dimension of the channels. A list is stacked, and ``[]`` treats every series
            alone. By default it is the dimension called ``channel``, or else the only one besides
            time. A Dataset's variables are channels too. Every other dimension is a batch of
            recordings.
        model : xbreaks.Regression or dict, optional
            A level, trend, seasons and drivers, in place of the autoregression. Its result has
            ``term_coefficients`` and ``slope``. It takes no `pool`, `lags`, `method`, `changes` or
            `structure`.
        exog : xarray.DataArray or xarray.Dataset, optional
            Known drivers along `dim`, matched with the data by label. What they explain is no
            break, unless a `model` lets their effects change. Those are returned as
            ``exog_coefficients``. The drivers may have the data's batch and pool dimensions, and
            one more that lists several. A sample at which a driver is NaN counts as missing.
        pool : str, optional
            A dimension whose recordings repeat one process, such as trials. They share their
            breaks and models, and each keeps its own offset.
        share : str, optional
            A dimension whose recordings change at the same moments, such as subjects who follow
            one protocol. They share their breaks, and each has its own models. The result is an
            ordinary batch, with each recording's part of a break's gain as ``break_share``.
        lags : int or "auto"
            The order of the autoregression.
        method : {"adaptive", "paper"}
            ``"adaptive"`` sets the penalty for a break from the recording and moves each break
            to its best sample. ``"paper"`` follows Safikhani and Shojaie.
        changes : {"any", "dynamics"}
            ``"dynamics"`` counts only changes of the coefficients, not those of noise or mean.
        structure : {"sparse", "by_source", "by_target", "by_pair", "low_rank"}
            How each segment's links are selected: one by one, all that leave a source together,
            all that reach a target together, or all lags of a pair together. ``"low_rank"`` adds
            a dense part of low rank to a sparse network, and returns that part as
            ``low_rank_coefficients``. The breaks do not depend on it.
        penalty : float
            Multiplies the penalty for a break: a larger one gives fewer breaks.
        n_breaks : int, optional
            Return the best so many breaks, whatever the penalty.
        max_breaks : int, optional
            Keep at most so many, the strongest, and say so in ``status``. A lazy result is padded
            to this size, which is 32 by default there.
        min_size : int, str or timedelta, optional
            The shortest segment, in samples or as a duration such as ``"2s"``.
        tuning : xbreaks.Tuning or dict, optional
            The method's own tuning values. Those left unset are chosen from the data.
        on_error : {"raise", "flag"}, optional
            What a recording that cannot be used does. ``"flag"`` skips it and gives the reason in
            ``status``. The default is ``"raise"`` for one recording and ``"flag"`` for a batch.
        diagnostics : bool
            Also return the candidates, and the curves that the tuning values were chosen on.
        progress : bool, optional
            Show a progress bar. By default only on long work, in a terminal or a notebook.
        max_memory : int or str
            Refuse a recording that needs more memory than this, in bytes or as in ``"8GB"``.
        seed : int
            Seeds the method's random choices.

        Returns
        -------
        xarray.Dataset
            Among others ``n_breaks``, ``status``, ``break_index`` and ``break_time``
            (breakpoint), and ``coefficients`` (segment, lag, target, source), each after the
            batch dimensions. A break's index is that of the first sample of the new segment.

        Raises
        ------
        ValueError, TypeError
            If the input or an option cannot be used. The message gives the cause and the cure.

        See Also
        --------
        xarray.DataArray.breaks.penalty_path : The breaks at every penalty.
        xarray.Dataset.breaks.summary : The result as a table.
        xarray.Dataset.breaks.plot : The recording with its breaks.
        xbreaks.detect_to_store : Write the results of many recordings as they come.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> data.breaks.detect()["break_index"].values.tolist()
        [100, 200]
        """
        return run(prepare("detect", self._obj, _options_in(locals())))

    def penalty_path(
        self, dim: str = "time", channel_dim: str | Sequence[str] | None = None, **options: Any
    ) -> xr.Dataset:
        """Find the breaks that `detect` would give at every ``penalty`` from 0.01 up.

        Parameters
        ----------
        dim, channel_dim
            As in `detect`.
        **options
            The other options of `detect`, except ``penalty`` and ``n_breaks``. The path ends at
            ``max_breaks``, which is 32 by default for a lazy result. If that is before it reaches
            a penalty of 1, ``status`` is "capped".

        Returns
        -------
        xarray.Dataset
            Along ``step``, from no break to many: ``n_breaks``, and the ``penalty_lower`` and
            ``penalty_upper`` between which `detect` gives that step. ``break_index`` and
            ``break_time`` are (step, breakpoint), and padded as in a batch.

        See Also
        --------
        xarray.Dataset.breaks.plot_path : Draw the path under the recording.
        xbreaks.learn_penalty : Choose the penalty by recordings whose breaks are known.

        Examples
        --------
        >>> path = xbreaks.simulate("paper1")["data"].breaks.penalty_path()
        >>> at_default = (path["penalty_lower"] < 1) & (path["penalty_upper"] > 1)
        >>> path["n_breaks"].values[at_default].tolist()
        [2]
        """
        given = {"dim": dim, "channel_dim": channel_dim, **options}
        return run(prepare("penalty_path", self._obj, given))

    def candidates(
        self,
        dim: str = "time",
        channel_dim: str | Sequence[str] | None = None,
        *,
        return_path: bool = False,
        model: Regression | Mapping[str, Any] | None = None,
        exog: xr.DataArray | xr.Dataset | None = None,
        pool: str | None = None,
        share: str | None = None,
        lags: int | Literal["auto"] = 1,
        method: Literal["adaptive", "paper"] = "adaptive",
        changes: Literal["any", "dynamics"] = "any",
        structure: Structure = "sparse",
        penalty: float = 1.0,
        n_breaks: int | None = None,
        max_breaks: int | None = None,
        min_size: int | Duration | None = None,
        tuning: Tuning | Mapping[str, Any] | None = None,
        on_error: Literal["raise", "flag"] | None = None,
        diagnostics: bool = False,
        progress: bool | None = None,
        max_memory: int | str = "4GB",
        seed: int = 0,
    ) -> xr.Dataset:
        """Stage one: propose more breaks than there are.

        The default takes them from merging short blocks, and adds those of a fused lasso.
        ``method="paper"`` uses the fused lasso alone.

        The options are those of `detect`. All are recorded, for the later stages to inherit.

        Parameters
        ----------
        return_path : bool
            Also return ``path`` (time, lag, target, source), the fused lasso's coefficients.

        Returns
        -------
        xarray.Dataset
            ``candidate_index`` (candidate), ``lags``, ``status``, ``channel_used``, ``lambda1``
            and ``lambda2``.

        See Also
        --------
        xarray.DataArray.breaks.screen : The next stage.
        xarray.DataArray.breaks.detect : All three stages.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> candidates = data.breaks.candidates()
        >>> data.breaks.screen(candidates)["break_index"].values.tolist()
        [100, 200]
        """
        return run(prepare("candidates", self._obj, _options_in(locals()), return_path=return_path))

    def screen(
        self,
        candidates: xr.Dataset | xr.DataArray | ArrayLike | None = None,
        dim: str = INHERIT,
        channel_dim: str | Sequence[str] | None = INHERIT,
        *,
        at: Any = None,
        model: Regression | Mapping[str, Any] | None = INHERIT,
        exog: xr.DataArray | xr.Dataset | None = INHERIT,
        pool: str | None = INHERIT,
        share: str | None = INHERIT,
        lags: int | Literal["auto"] = INHERIT,
        method: Literal["adaptive", "paper"] = INHERIT,
        changes: Literal["any", "dynamics"] = INHERIT,
        structure: Structure = INHERIT,
        penalty: float = INHERIT,
        n_breaks: int | None = INHERIT,
        max_breaks: int | None = INHERIT,
        min_size: int | Duration | None = INHERIT,
        tuning: Tuning | Mapping[str, Any] | None = INHERIT,
        on_error: Literal["raise", "flag"] | None = INHERIT,
        diagnostics: bool = INHERIT,
        progress: bool | None = None,
        max_memory: int | str = "4GB",
        seed: int = INHERIT,
    ) -> xr.Dataset:
        """Stage two: keep the candidates that gain more than the penalty.

        The options are those of `detect`. One that is not passed is taken from the Dataset
        `candidates`, or else has its default. Drivers must be passed again.

        Parameters
        ----------
        candidates : xarray.Dataset, xarray.DataArray or array_like of int, optional
            The result of `candidates`, or positions along time. A DataArray can have batch
            dimensions, and -1 as padding.
        at : xarray.DataArray, array_like or scalar, optional
            Time labels, in place of `candidates`, to ask whether there is a break at a known
            date. They are read as in `fit`.

        Returns
        -------
        xarray.Dataset
            ``n_breaks``; ``break_index``, ``break_time`` and ``break_score`` (breakpoint);
            ``break_contribution`` (breakpoint, target); ``status`` and the tuning values so far.

        See Also
        --------
        xarray.DataArray.breaks.candidates : The stage before.
        xarray.DataArray.breaks.fit : The next stage.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> data.breaks.screen([50, 100, 150, 200, 250])["break_index"].values.tolist()
        [100, 200]
        """
        if (candidates is None) == (at is None):
            raise TypeError("Give the candidates either as positions, or as time labels with at=.")
        return run(prepare("screen", self._obj, _options_in(locals()), breaks=candidates, at=at))

    def fit(
        self,
        breaks: xr.Dataset | xr.DataArray | ArrayLike | None = None,
        dim: str = INHERIT,
        channel_dim: str | Sequence[str] | None = INHERIT,
        *,
        at: Any = None,
        model: Regression | Mapping[str, Any] | None = INHERIT,
        exog: xr.DataArray | xr.Dataset | None = INHERIT,
        pool: str | None = INHERIT,
        share: str | None = INHERIT,
        lags: int | Literal["auto"] = INHERIT,
        method: Literal["adaptive", "paper"] = INHERIT,
        changes: Literal["any", "dynamics"] = INHERIT,
        structure: Structure = INHERIT,
        penalty: float = INHERIT,
        n_breaks: int | None = INHERIT,
        max_breaks: int | None = INHERIT,
        min_size: int | Duration | None = INHERIT,
        tuning: Tuning | Mapping[str, Any] | None = INHERIT,
        on_error: Literal["raise", "flag"] | None = INHERIT,
        diagnostics: bool = INHERIT,
        progress: bool | None = None,
        max_memory: int | str = "4GB",
        seed: int = INHERIT,
    ) -> xr.Dataset:
        """Stage three: fit the model of each segment between given breaks.

        The options are those of `detect`. One that is not passed is taken from the Dataset
        `breaks`, or else has its default. Drivers must be passed again. No option adds, drops or
        moves a break. The default method trims samples only around the breaks of a Dataset that a
        search found, and none at positions or dates.

        Parameters
        ----------
        breaks : xarray.Dataset, xarray.DataArray or array_like of int, optional
            The result of `screen` or `detect`, or positions along time; ``[]`` fits one model to
            the whole recording. A DataArray can have batch dimensions, and -1 as padding.
        at : xarray.DataArray, array_like or scalar, optional
            Time labels, in place of `breaks`. A new segment starts with the first sample at or
            after each. Dates can be text. In a time zone, text is read on the local clock and
            ``numpy.datetime64`` as UTC, like the ``break_time`` of a result. A DataArray can have
            batch dimensions and a result's padding, and is read at once if it is lazy.

        Returns
        -------
        xarray.Dataset
            The variables of `detect`. Those of the first two stages, such as ``break_score``, are
            NaN unless `breaks` is a Dataset that has them.

        See Also
        --------
        xarray.DataArray.breaks.screen : Ask whether given breaks are real.
        xarray.DataArray.breaks.detect : All three stages.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1")["data"]
        >>> dict(data.breaks.fit([100, 200], lags=2)["coefficients"].sizes)
        {'segment': 3, 'lag': 2, 'target': 20, 'source': 20}
        """
        if (breaks is None) == (at is None):
            raise TypeError("Give the breaks either as positions, or as time labels with at=.")
        return run(prepare("fit", self._obj, _options_in(locals()), breaks=breaks, at=at))

    def test_stability(
        self,
        model: Regression | Mapping[str, Any],
        exog: xr.DataArray | xr.Dataset | None = None,
        *,
        dim: str = "time",
        channel_dim: str | Sequence[str] | None = None,
        on_error: Literal["raise", "flag"] | None = None,
        progress: bool | None = None,
        max_memory: int | str = "4GB",
    ) -> xr.Dataset:
        """Test whether a regression holds throughout, by the sup-F test with 15% trimmed.

        The statistic is the largest gain of one break, on the scale of R's strucchange. With
        ``robust=True`` it allows for the errors as `detect` does. Several channels get one test.

        Parameters
        ----------
        model : xbreaks.Regression or dict
            The terms. Those that are not ``fixed`` are tested together.
        exog, dim, channel_dim, on_error, progress, max_memory
            As in `detect`.

        Returns
        -------
        xarray.Dataset
            For each recording: ``statistic``, ``p_value``, ``status``, the best ``break_index``
            and ``break_time``, and ``q_value``, which controls false discoveries over the batch.

        See Also
        --------
        xarray.DataArray.breaks.detect : Find all the breaks.
        xarray.Dataset.breaks.plot_map : Stipple the cells that pass.

        Examples
        --------
        >>> noise = np.random.default_rng(0).normal(size=100)
        >>> data = xr.DataArray(noise + 3 * (np.arange(100) >= 60), dims="time")
        >>> test = data.breaks.test_stability(xbreaks.Regression())
        >>> int(test["break_index"]), bool(test["p_value"] < 0.001)
        (60, True)
        """
        if model is None:
            raise TypeError("The test needs a model, such as xbreaks.Regression(trend=True).")
        from xbreaks._analysis.significance import with_q_values  # here, since it is slow to import

        given = {name: value for name, value in locals().items() if name in DEFAULTS}
        return with_q_values(run(prepare("stability", self._obj, given)))


@xr.register_dataarray_accessor("breaks")
class DataArrayBreaks(_Stages):
    """``DataArray.breaks``: find the breaks in a recording, or in a batch of them."""


@xr.register_dataset_accessor("breaks")
class DatasetBreaks(_Stages, ResultMethods, PlotMethods):
    """``Dataset.breaks``: find breaks with the variables as channels, or work with a result."""


def _options_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in DEFAULTS}
