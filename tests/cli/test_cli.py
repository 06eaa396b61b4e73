"""The command line, in this process and as a program."""

import inspect
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import options_of, switching

import xbreaks
from xbreaks._cli import outputs
from xbreaks._cli.main import READING, in_terms_of_flags, main

SMALL = {"coefficients": [0.8 * np.eye(3), -0.8 * np.eye(3)], "n_samples": 300}
RECORDING = xbreaks.simulate(**SMALL)["data"].assign_coords(channel=["a", "b", "c"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RECORDING.to_pandas().to_csv("in.csv")
    return tmp_path


@pytest.fixture
def refusal(capsys, folder):
    """Run a command that has to fail with one line and change nothing, and return that line."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    def run(command):
        before = contents()
        with pytest.raises(SystemExit) as stopped:
            sys.exit(main(["detect", *command.split()]))
        out, err = capsys.readouterr()
        assert stopped.value.code in (1, 2)
        assert (out, err.count("\n")) == ("", 1)
        assert contents() == before
        return err

    return run


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_it_prints_and_saves_what_the_library_finds(name, capsys, folder):
    flags = ["--lags", "2", "--min-size", "20", "--exclude", "c", "-o", name]
    assert main(["detect", "in.csv", *flags]) == 0
    expected = RECORDING.sel(channel=["a", "b"]).breaks.detect(lags=2, min_size=20)
    with xr.open_dataset(name, engine="zarr" if "zarr" in name else None) as saved:
        xr.testing.assert_allclose(saved, expected)
    out, err = capsys.readouterr()
    headline, columns, row = out.splitlines()
    assert headline == "samples: 300, channels: 2, lags: 2, breaks: 1, status: ok"
    assert abs(int(row.split()[columns.split().index("break_index")]) - 150) <= 3
    assert "warning" not in err
    assert sorted(path.name for path in folder.iterdir()) == ["in.csv", name]


def test_it_draws(folder):
    image = pytest.importorskip("matplotlib.image")
    assert main(["detect", "in.csv", "--plot", "out.png"]) == 0
    assert image.imread("out.png").std() > 0


def test_no_breaks_dead_channels_and_warnings(capsys):
    RECORDING.to_pandas()[:150].assign(flat=1, note="fine").to_csv("in.csv")
    assert main(["detect", "in.csv"]) == 0
    out, err = capsys.readouterr()
    assert "breaks: 0" in out
    assert out.endswith("left out: flat\n")
    assert "xbreaks: warning: Left out column 'note'" in err
    assert "--exclude note" in err


def test_every_argument_of_the_reader_has_a_flag():
    # Chunks would gain nothing, since `detect` needs the whole recording at once.
    assert {"path", "chunks", *READING} == set(inspect.signature(xbreaks.open_recording).parameters)


def test_flags_settle_an_ambiguous_file(folder, capsys, refusal):
    rows = [f"01/02/2024 10:{i:02}\t{x:.4f}" for i, x in enumerate(RECORDING.values[:60, 0])]
    (folder / "in.csv").write_text("\n".join(["time\tx", *rows, "01/02/2024 11:00\t-999"]))
    assert "--date-order dmy or --date-order mdy" in refusal("in.csv")
    flags = ["--date-order", "mdy", "--sep", "tab", "--missing", "-999", "-o", "out.nc"]
    assert main(["detect", "in.csv", *flags]) == 0
    assert xr.load_dataset("out.nc")["segment_start_time"][0] == np.datetime64("2024-01-02T10")
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "FILE"),
        ("absent.csv -o out.nc", "no file absent.csv"),
        ("in.csv --channels z", "--channels names 'z'"),
        ("in.csv --lags 0 -o out.zarr", "--lags must be at least 1"),
        ("in.csv --penalty much", "--penalty"),
        ("in.csv --n-breaks 3 --max-breaks 2", "--n-breaks 3 is more than --max-breaks 2"),
        ("in.csv -o out.txt", ".nc, .zarr"),
        ("in.csv --plot out.txt", ".png"),
        ("in.csv -o absent/out.nc", "no folder absent"),
    ],
)
def test_bad_input_gives_one_line(refusal, command, message):
    assert message in refusal(command)


def test_a_missing_extra_is_named_before_the_work(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "[plot]" in refusal("absent.csv -o out.nc --plot out.png")


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_it_overwrites_only_when_told(name, refusal, capsys):
    assert main(["detect", "in.csv", "-o", name]) == 0
    capsys.readouterr()
    assert "--overwrite" in refusal(f"in.csv -o {name}")
    assert main(["detect", "in.csv", "-o", name, "--overwrite", "--lags", "2"]) == 0
    assert xr.load_dataset(name, engine="zarr" if "zarr" in name else None)["lags"] == 2


def test_every_output_is_written(folder):
    names = ["a.nc", "b.nc", "a.zarr", "a.csv", "b.csv", "a.png", "a.svg"]
    flags = [f"--{'plot' if name[-3:] in ('png', 'svg') else 'output'}={name}" for name in names]
    assert main(["detect", "in.csv", *flags]) == 0
    assert {path.name for path in folder.iterdir()} == {"in.csv", *names}


@pytest.mark.parametrize("other", ["notes.txt", "lags/notes.txt", "old.zarr/.zgroup"])
def test_a_store_with_other_files_in_it_is_not_replaced(other, refusal, folder, capsys):
    assert main(["detect", "in.csv", "-o", "out.zarr"]) == 0
    capsys.readouterr()
    (folder / "out.zarr" / other).parent.mkdir(exist_ok=True)
    (folder / "out.zarr" / other).write_text("{}")
    assert f"holds {other}" in refusal("in.csv -o out.zarr --overwrite")


def test_it_never_overwrites_the_recording_or_a_folder(refusal, folder):
    RECORDING.to_netcdf("in.nc")
    RECORDING.to_zarr("in.zarr", zarr_format=2)
    (folder / "link.nc").symlink_to("in.nc")
    (folder / "photos.zarr").mkdir()
    for command in ("in.nc -o ./in.nc", "in.nc -o link.nc", "in.zarr -o in.zarr/out.nc"):
        assert "would damage the recording" in refusal(f"{command} --overwrite")
    assert "not a zarr store" in refusal("in.nc -o photos.zarr --overwrite")


@pytest.mark.parametrize("error", [OSError(28, "No space left"), OverflowError("Too many cells")])
def test_a_failed_plot_keeps_the_result_and_the_earlier_figure(error, folder, monkeypatch, capsys):
    pytest.importorskip("matplotlib")

    def fail(result, recording, exog, path):
        path.write_text("half a figure")
        raise error

    (folder / "out.png").write_text("an earlier figure")
    monkeypatch.setattr(outputs, "save_figure", fail)
    assert main(["detect", "in.csv", "-o", "out.nc", "--plot", "out.png", "--overwrite"]) == 1
    out, err = capsys.readouterr()
    assert f"xbreaks: error: Cannot write out.png: {error.args[-1]}.\n" in err
    assert "breaks: 1" in out
    assert xr.load_dataset("out.nc")["n_breaks"] == 1
    assert (folder / "out.png").read_text() == "an earlier figure"
    assert len(list(folder.iterdir())) == 3


# No file may grow beyond a size, which writers meet as they meet a full disk. It runs with -B,
# or Python would leave cut-off .pyc files that break every later import.
CRAMPED = """
import resource, sys
from xbreaks._cli.main import main

resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
sys.exit(main(["detect", "in.csv", *sys.argv[2:]]))
"""


@pytest.mark.parametrize(("name", "room"), [("out.nc", "4000"), ("out.zarr", "400")])
def test_a_full_disk_gives_one_line_and_leaves_the_earlier_result(name, room, folder):
    pytest.importorskip("resource")
    (folder / name).write_text("an earlier result")
    RECORDING.breaks.detect()  # so that the kernels are cached
    command = [sys.executable, "-B", "-c", CRAMPED, room, "-o", name, "--overwrite"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert done.stderr.startswith(f"xbreaks: error: Cannot write {name}: ")
    assert "breaks: 1" in done.stdout
    assert (folder / name).read_text() == "an earlier result"
    assert len(list(folder.iterdir())) == 2


def test_a_report_that_cannot_be_printed_gives_one_line(folder):
    pytest.importorskip("resource")
    RECORDING.breaks.detect()
    with (folder / "report.txt").open("w") as report:
        command = [sys.executable, "-B", "-c", CRAMPED, "10"]
        done = subprocess.run(command, stdout=report, stderr=subprocess.PIPE, check=False)
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1), done.stderr
    assert b"Cannot print" in done.stderr


@pytest.mark.parametrize(
    ("left", "said"), [(None, False), ([0.09, np.nan], False), ([0.0, 0.34], True)]
)
def test_it_says_when_there_are_too_few_lags(left, said, monkeypatch, capsys):
    result = RECORDING.breaks.detect().drop_vars("residual_autocorrelation", errors="ignore")
    if left:
        result["residual_autocorrelation"] = ("segment", left)
    monkeypatch.setattr("xbreaks._cli.main.run", lambda _: result)
    capsys.readouterr()
    assert main(["detect", "in.csv"]) == 0
    warning = (
        "xbreaks: warning: --lags 1 looks too low: the residuals of 1 of 2 segments are "
        "autocorrelated, by up to 0.34. Try a larger number, or --lags auto.\n"
    )
    assert capsys.readouterr().err == (warning if said else "")


def test_it_hands_on_the_structure():
    assert main(["detect", "in.csv", "--structure", "by_pair", "-o", "out.nc"]) == 0
    assert options_of(xr.load_dataset("out.nc"))["structure"] == "by_pair"


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use time=False or header=.", "Use --no-time or --header."),
        ("Set exclude='flow rate', missing=-99.9.", "Set --exclude 'flow rate', --missing -99.9."),
        ("Cell 'time=3' in\nruntime=3", "Cell 'time=3' in runtime=3"),
    ],
)
def test_messages_name_flags(message, expected):
    assert in_terms_of_flags(message) == expected


def test_as_a_program():
    command = [sys.executable, "-m", "xbreaks", "detect", "absent.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (1, "xbreaks: error: There is no file absent.csv.\n")


@pytest.mark.parametrize("name", ["long.nc", "long.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_large_file_stays_on_disk_and_keeps_all_breaks(name, small_tiles, detections, capsys):
    pytest.importorskip("matplotlib")
    data = switching(np.arange(1, 40) * 600).rename(time="step", channel="site")
    (data.to_zarr if "zarr" in name else data.to_netcdf)(name)
    assert main(["detect", name, "-o", "out.nc", "--plot", "out.png"]) == 0
    assert not isinstance(detections[0], np.ndarray)
    out, err = capsys.readouterr()
    assert "breaks: 39, status: ok" in out
    assert err.count("Took 'step'") == 1


def test_a_small_file_is_warned_of_once_and_has_its_values_checked(capsys):
    data = switching([150], 300).rename(time="step", channel="site")
    data[::40, 0] = -999
    data.to_netcdf("short.nc")
    assert main(["detect", "short.nc"]) == 0
    err = capsys.readouterr().err
    assert err.count("Took 'step'") == 1
    assert "-999" in err
