"""The files that the command line writes: checked before the work, and whole or absent."""

import contextlib
import csv
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xbreaks._environment import require
from xbreaks._readers import is_zarr_store

_RESULT_KINDS = {".nc": "result", ".zarr": "result", ".csv": "table"}
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")
_NAME = "{name}"  # in an output's path, it stands for a file's name without its suffix
# A spreadsheet takes a cell for a formula if it starts with one of these signs, also after blanks
# or at full width. Some split rows at semicolons or tabs, so a cell can also start after those.
_SIGNS = "-=+@\uff0d\uff1d\uff0b\uff20"
_FORMULA_START = re.compile(rf"(^|[;\t\r\n])(?=[\s\"]*[{_SIGNS}])")


def plan(
    files: list[Path], results: list[Path], figures: list[Path], overwrite: bool
) -> dict[Path, list[tuple[str, Path]]]:
    """Each file's outputs: whether each is a result, a table or a figure, and where it goes."""
    kinds = {pattern: _kind_of(pattern, _RESULT_KINDS) for pattern in results}
    for pattern in figures:
        kinds[pattern] = _kind_of(pattern, dict.fromkeys(_FIGURE_SUFFIXES, "figure"))
        require("matplotlib", "plot")
    planned: dict[Path, list[tuple[str, Path]]] = {file: [] for file in files}
    for pattern, kind in kinds.items():
        is_shared = kind == "table" and _NAME not in str(pattern)
        targets = dict.fromkeys(files, pattern) if is_shared else _own_targets(pattern, files)
        for file, target in targets.items():
            planned[file].append((kind, target))
    _check_targets([target for own in planned.values() for _, target in own], files, overwrite)
    return planned


@contextlib.contextmanager
def staged(target: Path, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which becomes `target` only if the block succeeds."""
    final = target.resolve()
    with _scratch_beside(final) as folder:
        draft, former = Path(folder, target.name), Path(folder, "former")
        yield draft
        if final.exists() and not overwrite:
            raise FileExistsError("it appeared during the run, and is left as it is")
        _check_only_a_store(final)
        if final.exists() and (final.is_dir() or draft.is_dir()):
            final.rename(former)  # only a file can replace a file in one step
        try:
            draft.replace(final)
        finally:
            if former.exists() and not final.exists():
                former.rename(final)


def save_result(result: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".zarr":
        result.to_zarr(path)
    else:
        result.to_netcdf(path)


def save_figure(
    result: xr.Dataset, recording: xr.DataArray, exog: xr.DataArray | None, path: Path
) -> None:
    require("matplotlib", "plot").use("agg")  # no window is wanted, and there may be no screen
    figure = result.breaks.plot(recording, exog=exog).figure
    figure.savefig(path, dpi=150, bbox_inches="tight")
    require("matplotlib.pyplot", "plot").close(figure)


def save_table(summaries: Mapping[Path, pd.DataFrame], path: Path) -> None:
    """Write a row for each break, from the summary of each file. It is safe in a spreadsheet."""
    columns = list(dict.fromkeys(name for summary in summaries.values() for name in summary))
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["file", "breakpoint", *columns])
        for file, summary in summaries.items():
            for row in summary.reindex(columns=columns).itertuples():
                writer.writerow(map(_cell, [file, *row]))


def failure(target: Path, error: Exception) -> str:
    """What to tell the user of an `error` in writing `target`."""
    reason = getattr(error, "strerror", None) or describe(error)
    # This is all that netCDF says of a full disk.
    hint = " The disk may be full." if "NetCDF: HDF error" in reason else ""
    return f"Cannot write {target}: {reason.strip().rstrip('.')}.{hint}"


def describe(error: Exception) -> str:
    return str(error) or type(error).__name__


def _kind_of(target: Path, by_suffix: Mapping[str, str]) -> str:
    if target.suffix.lower() not in by_suffix:
        raise ValueError(f"{target} must end in one of {', '.join(by_suffix)}.")
    return by_suffix[target.suffix.lower()]


def _own_targets(pattern: Path, files: Sequence[Path]) -> dict[Path, Path]:
    """The output of each file."""
    if len(files) > 1 and _NAME not in str(pattern):
        example = pattern.with_name(_NAME + pattern.suffix)
        raise ValueError(f"Each file needs an output of its own. Name it {example}, not {pattern}.")
    targets = {file: Path(str(pattern).replace(_NAME, file.stem)) for file in files}
    # Some file systems ignore case.
    writers: dict[str, Path] = {}
    for file, target in targets.items():
        other = writers.setdefault(str(target.resolve()).casefold(), file)
        if other != file:
            raise ValueError(f"{other} and {file} would both write {target}. Run them apart.")
    return targets


def _check_targets(targets: Iterable[Path], sources: Sequence[Path], overwrite: bool) -> None:
    """Refuse a target that cannot be written, or whose writing would destroy something."""
    paths = {source.expanduser().resolve() for source in sources}
    folders = {folder for path in paths for folder in path.parents}
    identities = {_identity(path) for path in paths if path.exists()}
    for target in dict.fromkeys(targets):
        if not target.parent.is_dir():
            raise FileNotFoundError(
                f"There is no folder {target.parent} to write {target.name} in."
            )
        new = target.resolve()
        is_source = new.exists() and _identity(new) in identities
        if is_source or new in folders or not paths.isdisjoint([new, *new.parents]):
            raise ValueError(f"Writing {target} would damage the recording. Choose another name.")
        _check_only_a_store(target)
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists. Choose another name, or add --overwrite.")
        try:
            _scratch_beside(new).cleanup()
        except OSError as error:
            raise OSError(failure(target, error)) from None


def _identity(path: Path) -> tuple[int, int]:
    """What all the names of one file have in common."""
    status = path.stat()
    return status.st_dev, status.st_ino


def _check_only_a_store(target: Path) -> None:
    """A folder is replaced as a whole, so it must hold a zarr store and nothing else."""
    if not target.is_dir():
        return
    if not is_zarr_store(target):
        raise IsADirectoryError(f"{target} is a folder but not a zarr store. Choose another name.")
    from xbreaks._store.keys import foreign_files  # here, since it imports zarr

    others = foreign_files(target)
    if others:
        raise FileExistsError(
            f"{target} holds {others[0]}, which is no part of the store. Move that away, or choose "
            "another name."
        )


def _scratch_beside(final: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix=".xbreaks-", dir=final.parent)


def _cell(value: Any) -> Any:
    """A number as it is, and anything else as text. An apostrophe prevents formula injection."""
    if pd.isna(value):
        return ""
    if isinstance(value, Real):
        return value
    return _FORMULA_START.sub(r"\1'", str(value))
