"""The options of a call: their defaults, their checks, and their record in a result."""

import dataclasses
import datetime
import json
import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from xbreaks._core.model import model_of
from xbreaks._core.settings import Settings, Structure, Tuning, duration_as_text
from xbreaks._inputs.regression import checked_model, terms_of
from xbreaks._inputs.time import TimeAxis, as_duration
from xbreaks._result import check_format

Duration = str | datetime.timedelta | np.timedelta64

_FROM_DATA = ("n_exog", "terms")  # the settings that are no options
_SETTINGS = [field.name for field in dataclasses.fields(Settings) if field.name not in _FROM_DATA]
DEFAULTS: dict[str, Any] = {
    "dim": "time",
    "channel_dim": None,
    "exog": None,
    "pool": None,
    "share": None,
    **{name: getattr(Settings(), name) for name in _SETTINGS},
    "on_error": None,
    "progress": None,
    "max_memory": "4GB",
}
# Options that a regression does not inherit from a VAR's result, nor a VAR from a regression's.
_OF_ONE_MODEL = ("lags", "method", "changes", "structure", "min_size", "tuning")
_MIN_TUNING = {"lambda1": None, "lambda2": 0, "eta": 0, "omega": None, "rho": 0}  # None: above 0
_NOT_NUMBERS = bool | np.timedelta64  # which Python and NumPy count as integers


class _Inherit:
    def __repr__(self) -> str:
        return "<inherited>"


# The default of a later stage's options. None will not do: it is a value that one can ask for.
INHERIT: Any = _Inherit()


def with_defaults(given: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Every option: as given, or else as the earlier stage recorded it, or else its default."""
    unknown = given.keys() - DEFAULTS.keys()
    if unknown:
        raise TypeError(f"There is no option {min(unknown)!r}. The options are {list(DEFAULTS)}.")
    model = given.get("model", INHERIT)
    if model is not INHERIT and (model is None) != (inherited.get("model") is None):
        inherited = {name: one for name, one in inherited.items() if name not in _OF_ONE_MODEL}
    options = {name: inherited.get(name, default) for name, default in DEFAULTS.items()}
    return options | {name: value for name, value in given.items() if value is not INHERIT}


def checked_settings(
    options: Mapping[str, Any], time: TimeAxis, regressors: Sequence[Hashable] = ()
) -> Settings:
    """What the core needs of the options, as plain Python values."""
    model, min_size, terms = checked_model(options["model"]), options["min_size"], None
    if model is not None:
        # Among gaps and uneven dates, a duration is no fixed number of samples.
        span = duration_as_text(min_size) if isinstance(min_size, Duration) else ""
        terms = terms_of(model, time, regressors, span)
        min_size = None if span else min_size
    settings = Settings(
        model=model,
        lags=_lags(options["lags"]),
        method=choice("method", options["method"], ("adaptive", "paper")),
        changes=choice("changes", options["changes"], ("any", "dynamics")),
        structure=choice("structure", options["structure"], get_args(Structure)),
        penalty=checked_number("penalty", options["penalty"]),
        n_breaks=_optional_count("n_breaks", options["n_breaks"], 0),
        max_breaks=_optional_count("max_breaks", options["max_breaks"], 0),
        min_size=_min_size(min_size, time),
        tuning=_tuning(options["tuning"]),
        diagnostics=flag("diagnostics", options["diagnostics"]),
        seed=checked_integer("seed", options["seed"], 0),
        n_exog=len(regressors),
        terms=terms,
    )
    _check_agreement(settings)
    model_of(settings).check([one for one in ("exog", "pool", "share") if options[one] is not None])
    return settings


def recorded_settings(result: xr.Dataset) -> Settings:
    """Those of the call that made `result`, as far as both its release and this one know them."""
    options = json.loads(result.attrs["xbreaks_options"])
    known = options["tuning"].keys() & dataclasses.asdict(Tuning())
    options["tuning"] = Tuning(**{name: options["tuning"][name] for name in known})
    options["model"] = checked_model(options.get("model"))
    return Settings(**{name: options[name] for name in _SETTINGS if name in options})


def check_open_count(settings: Settings) -> None:
    """Refuse the options that leave nothing for a path of penalties to vary."""
    for name in ("penalty", "n_breaks"):
        if getattr(settings, name) != DEFAULTS[name]:
            raise ValueError(
                f"Every penalty is tried here, so {name}={getattr(settings, name)} can have no "
                "effect. Leave it out. max_breaks= limits the number of breaks."
            )
    if settings.tuning.search != "exact":
        raise ValueError("Only the exact search can try every penalty. Leave out Tuning.search.")


def to_json(
    dim: str,
    channel_dims: tuple[str, ...],
    settings: Settings,
    on_error: Any,
    pool: str | None = None,
    regressors: Sequence[Hashable] = (),
    share: str | None = None,
) -> str:
    """The keyword arguments that repeat a call, but for the drivers, which are only named."""
    exog = list(map(str, regressors)) or None
    named = {"dim": dim, "channel_dim": channel_dims, "exog": exog, "pool": pool, "share": share}
    chosen = {name: getattr(settings, name) for name in _SETTINGS}
    if settings.terms and settings.terms.min_span:
        chosen["min_size"] = settings.terms.min_span_text
    return json.dumps(named | chosen | {"on_error": on_error}, default=dataclasses.asdict)


def option(result: xr.Dataset, name: str) -> Any:
    """The value of a keyword in the call that made the result, or its default if it is newer."""
    return json.loads(result.attrs["xbreaks_options"]).get(name, DEFAULTS[name])


def recorded_options(given: Any, data: xr.DataArray | xr.Dataset) -> dict[str, Any]:
    """The options that a later stage inherits from `given`."""
    if not isinstance(given, xr.Dataset):
        return {}
    check_format(given)
    options = json.loads(given.attrs["xbreaks_options"])
    if not set(options["channel_dim"]) <= set(data.dims):
        del options["channel_dim"]
    for name in ("pool", "share"):
        if options.get(name) not in data.dims:
            options[name] = None
    return options


def memory_limit(value: Any) -> float:
    """`max_memory` in bytes."""
    if not isinstance(value, str):
        return math.inf if value == math.inf else checked_number("max_memory", value)
    try:
        limit = parse_bytes(value) if any(map(str.isdigit, value)) else 0
    except ValueError:
        limit = 0
    if limit <= 0:
        raise ValueError(f"max_memory must be a size such as '8GB' or bytes, not {value!r}.")
    return limit


def choice(name: str, value: Any, allowed: tuple[str | None, ...]) -> Any:
    """`value`, if it is one of those allowed."""
    if not isinstance(value, str | None) or value not in allowed:
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """`value`, if it is a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def checked_integer(name: str, value: Any, min_value: int, alternative: str = "") -> int:
    """`value`, if it is an integer in range. An error offers any `alternative` too."""
    if not isinstance(value, Integral) or isinstance(value, _NOT_NUMBERS):
        raise TypeError(f"{name} must be an integer{alternative}, not {value!r}.")
    if int(value) < min_value:
        raise ValueError(f"{name} must be at least {min_value}, not {value}.")
    return int(value)


def checked_number(name: str, value: Any, min_value: int | None = None, of: str = "") -> float:
    """`value`, if it is a finite number of at least `min_value`, or by default above 0."""
    if not isinstance(value, Real) or isinstance(value, _NOT_NUMBERS):
        raise TypeError(f"{name} must be a number{of}, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or (number <= 0 if min_value is None else number < min_value):
        bound = "above 0" if min_value is None else f"at least {min_value}"
        raise ValueError(f"{name} must be finite and {bound}, not {value}.")
    return number


def check_level(level: Any) -> None:
    """Raise unless `level` can be the coverage of an interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def _optional_count(name: str, value: Any, min_value: int) -> int | None:
    return None if value is None else checked_integer(name, value, min_value)


def _lags(value: Any) -> Any:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f"lags must be an integer or 'auto', not {value!r}.")
        return value
    return checked_integer("lags", value, 1, " or 'auto'")


def _min_size(value: Any, time: TimeAxis) -> int | None:
    """The option ``min_size`` in samples, where it may be given as a duration."""
    if value is None:
        return None
    if not isinstance(value, Duration):
        return checked_integer(
            "min_size", value, 1, " number of samples or a duration such as '2s'"
        )
    duration = as_duration(value)
    if duration is None:
        raise ValueError(
            "min_size must be an integer number of samples or a positive duration of fixed "
            f"length, such as '500ms', '2s' or '30D', not {value!r}."
        )
    return time.samples_in(duration)


def _tuning(value: Any) -> Tuning:
    """The option ``tuning``, which may be None or a dict, with each of its values checked."""
    if value is None:
        return Tuning()
    if isinstance(value, Mapping):
        value = Tuning(**value)
    if not isinstance(value, Tuning):
        raise TypeError(f"tuning must be an xbreaks.Tuning, as in Tuning(rho=0.1), not {value!r}.")
    penalties = {
        name: checked_number(f"Tuning.{name}", getattr(value, name), min_value)
        for name, min_value in _MIN_TUNING.items()
        if getattr(value, name) is not None
    }
    return Tuning(
        **penalties,
        radius=_optional_count("Tuning.radius", value.radius, 0),
        block_size=_optional_count("Tuning.block_size", value.block_size, 1),
        search=choice("Tuning.search", value.search, ("exact", "backward")),
        standardize=flag("Tuning.standardize", value.standardize),
    )


def _check_agreement(settings: Settings) -> None:
    if settings.n_breaks is None:
        return
    if settings.max_breaks is not None and settings.n_breaks > settings.max_breaks:
        raise ValueError(
            f"n_breaks={settings.n_breaks} is more than max_breaks={settings.max_breaks}. "
            "Set one of them to None."
        )
    if settings.penalty != 1:
        raise ValueError(
            f"n_breaks={settings.n_breaks} fixes the number of breaks, so penalty="
            f"{settings.penalty:g} can have no effect. Pass n_breaks=None or penalty=1."
        )
