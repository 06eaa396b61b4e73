"""One warning for a read, advice that works, and formats that are refused by name."""

import ast
import gzip
import io
import json
import pickle
import re
import sqlite3
import wave
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from xbreaks._cli.main import in_terms_of_flags
from xbreaks._readers import open_recording

N = 30
X = np.random.default_rng(2).normal(size=(N, 2)).round(3)
DAYS = pd.date_range("2024-01-10", periods=N)
FRAME = pd.DataFrame(X, DAYS.rename("date"), ["a", "b"])
LINES = FRAME.to_csv().splitlines()
PLAIN = "\n".join(LINES)


def advice(message):
    """The arguments that `message` gives with a value, each as a dict."""
    values = r"\[[^\]]*\]|'[^']*'|False|-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
    found = re.findall(rf"(?<![\w'])([a-z_]+)=({values})", str(message))
    return [{name: ast.literal_eval(value)} for name, value in found]


def with_lines(**changed):
    """The plain table with the samples of these numbers replaced; {} stands for the date."""
    lines = list(LINES)
    for key, text in changed.items():
        lines[int(key[1:]) + 1] = text.format(DAYS[int(key[1:])].date())
    return "\n".join(lines)


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def test_all_that_is_skipped_is_in_one_short_warning(read_noting):
    notes = pd.DataFrame("ok", FRAME.index, [f"note {i} " + "x" * 90 for i in range(200)])
    lines = FRAME.assign(row=range(N)).join(notes).to_csv().splitlines()
    lines[5:5] = [f"restart {'z' * 500}"] * 100
    found, said = read_noting("\n".join(["Site 4"] * 40 + lines))
    np.testing.assert_array_equal(found, X)
    assert len(said) < 1800
    for part in ("'Site 4'", "header=41", "line 46", "87 more", "187 more", "exclude='row'"):
        assert part in said


def test_confirming_all_leaves_no_warning(read_noting):
    text = "Site 4\n" + FRAME.assign(note="ok", state="on").to_csv() + "Total,1,2,,\n"
    found, said = read_noting(text)
    options = {name: value for one in advice(said) for name, value in one.items()}
    assert options == {"header": 2, "bad_rows": "skip", "exclude": ["note", "state"]}
    again, said = read_noting(text, **options)
    xr.testing.assert_identical(again, found)
    assert not said


def test_the_line_of_the_names_below_a_long_preamble(read):
    np.testing.assert_array_equal(read("gain: 1.5\n" * 1500 + PLAIN, header=1501), X)


def test_a_time_that_is_guessed_in_a_table_without_names_is_named(read_noting):
    text = FRAME.reset_index(drop=True).to_csv(header=False)
    assert "Took 'column_1' as time" in read_noting(text, header=False)[1]


def test_reads_on_threads_keep_their_notes_apart(tmp_path):
    paths = [tmp_path / f"{i}.csv" for i in range(8)]
    for i, path in enumerate(paths):
        FRAME.assign(**{f"note{i}": "ok"}).to_csv(path)
    with pytest.warns(UserWarning, match="Left out") as caught, ThreadPoolExecutor(4) as pool:
        list(pool.map(open_recording, paths))
    named = sorted(sorted(set(re.findall(r"note\d", str(one.message)))) for one in caught)
    assert named == [[f"note{i}"] for i in range(8)]


def test_the_warnings_of_xarray_join_the_one(read_noting):
    stored = FRAME.to_xarray().assign(note=("date", ["ok"] * N))
    stored["a"].attrs = {"missing_value": [-1.0, -2.0]}
    _, said = read_noting(bytes(stored.to_netcdf(engine="scipy")))
    assert "multiple fill values" in said
    assert "'note'" in said


DAMAGED = {  # in samples 3 and 7
    "ragged": with_lines(_3="{},1,2,3", _7="{},1,2,3,4"),
    "ragged between blanks": with_lines(_3="{},1", _7="{},2").replace(",", " "),
    "open quotes": with_lines(_3='{},"1,2', _7='{},"1,2'),
    "words": with_lines(_3="{},Ice,1", _7="{},Eqp,1"),
    "words in both columns": with_lines(_3="{},<0.1,1", _7="{},1,ERR"),
    "no times": with_lines(_3=",1,2", _7="NA,1,2"),
    "bad times": with_lines(_3="2024-02-30,1,2", _7="noon,1,2"),
    "binary": with_lines(_3="{},\x01\x02", _7="\x00\x00\x05"),
    "no times in Parquet": FRAME.set_axis(DAYS.where(~np.isin(range(N), [3, 7]))).to_parquet(),
}


@pytest.mark.parametrize("content", DAMAGED.values(), ids=DAMAGED)
def test_each_option_that_an_error_names_reads_the_file(read, read_noting, content):
    with pytest.raises(ValueError, match="bad_rows='skip'") as refusal:
        read(content)
    for options in advice(refusal.value):
        found, _ = read_noting(content, **options)
        np.testing.assert_array_equal(found.sel(channel="b")[[0, -1]], X[[0, -1], 1])
    found, said = read_noting(content, bad_rows="skip")
    np.testing.assert_array_equal(found, np.delete(X, [3, 7], axis=0))
    np.testing.assert_array_equal(found["time"], DAYS.delete([3, 7]))
    assert re.search(r"Skipped line\(s\) (5, 9|4, 8),", said)


def test_bad_rows_of_every_kind_are_skipped_at_once(read_noting):
    text = with_lines(_2="{},1,2,3", _4='{},"1', _6="{},x,1", _8="later,1,2", _10="{},1")
    found, _ = read_noting(text, bad_rows="skip")
    np.testing.assert_array_equal(found, np.delete(X, [2, 4, 6, 8, 10], axis=0))


def test_a_word_in_a_parquet_column_of_numbers(read_noting):
    frame = FRAME.astype(str).assign(a=np.where(np.arange(N) == 3, "ERR", X[:, 0]))
    found, _ = read_noting(frame.to_parquet(), bad_rows="skip")
    np.testing.assert_array_equal(found, np.delete(X, 3, axis=0))


LONG = FRAME.reset_index().melt("date", var_name="sensor")
WIDE = xr.DataArray(X, dims=("time", "height"))
UNCLEAR = {
    "too few names": (PLAIN.replace("date,a,b", "date,a"), {}),
    "day or month": (FRAME.set_axis([f"01/02/2024 10:{i:02}" for i in range(N)]).to_csv(), {}),
    "no time at all": (FRAME.set_axis(pd.Index(["soon"] * N, name="date")).to_csv(), {}),
    "a word among seconds": (FRAME.set_axis([0, "x", *range(2, N)]).to_csv(index_label="time"), {}),
    "second value": (pd.concat([LONG, LONG[:1]]).to_csv(index=False), {}),
    "wrong encoding": (PLAIN.replace("date", "día").encode("latin-1"), {"encoding": "utf-8"}),
    "wrong decimal mark": (PLAIN.replace(",", ";"), {"decimal": ","}),
    "two tables in a zip": (zipped({"x.csv": PLAIN, "y.csv": PLAIN[:200]}), {}),
    "two recordings": (bytes(xr.Dataset({"x": WIDE, "y": WIDE}).to_netcdf(engine="scipy")), {}),
}


@pytest.mark.parametrize(("content", "given"), UNCLEAR.values(), ids=UNCLEAR)
def test_other_errors_name_an_option_that_reads_the_file(read, read_noting, content, given):
    with pytest.raises(ValueError, match="=") as refusal:
        read(content, **given)
    assert advice(refusal.value)
    results = [read_noting(content, **given | options)[0] for options in advice(refusal.value)]
    assert any(np.array_equal(found, X) for found in results)


def test_rows_are_not_to_be_skipped_if_none_would_be_left(read):
    with pytest.raises(ValueError, match="Line 2") as refusal:
        read("time,a\n0,1,5\n1,2,5\n2,3,5\n", bad_rows="skip")
    assert "bad_rows" not in str(refusal.value)


def test_lists_of_values_become_flags():
    message = "Set missing=[-9.99, 'wave=99', 1e+20] or exclude=['a b', 'c']."
    assert in_terms_of_flags(message) == "Set --missing -9.99 wave=99 1e+20 or --exclude 'a b' c."
    assert in_terms_of_flags("missing=[-1e+30, 9]") == "--missing=-1e+30 --missing=9"


def test_a_table_without_a_plain_signal_says_how_to_read_it(read):
    for cells, expected in (([1.5, "Ice", "Ice"] * 10, [1.5, np.nan]), (range(N), [0, 1])):
        text = pd.DataFrame({"flow": cells}, FRAME.index).to_csv()
        with pytest.raises(ValueError, match="=") as refusal:
            read(text)
        np.testing.assert_array_equal(read(text, **advice(refusal.value)[0])[:2, 0], expected)


def sound(stream):
    with wave.open(stream, "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(bytes(100))


def database():
    connection = sqlite3.connect(":memory:")
    FRAME.to_sql("samples", connection)
    content = connection.serialize()
    connection.close()
    return content


RECORDS = FRAME.to_dict("records")
UNREAD = [
    ("JSON", json.dumps({"values": RECORDS})),
    ("JSON", json.dumps(RECORDS * 9, indent=1)),
    ("JSON", json.dumps(X.tolist())),
    ("JSON", json.dumps(X[:, 0].tolist(), indent=0)),
    ("JSON", "\n".join(map(json.dumps, RECORDS))),
    ("JSON", json.dumps(RECORDS).encode("utf-16")),
    ("JSON", gzip.compress(json.dumps(RECORDS).encode())),
    ("JSON", zipped({"a.json": json.dumps(RECORDS)})),
    ("XML", FRAME.to_xml(parser="etree")),
    ("HTML", FRAME.to_html()),
    ("HTML", "<!DOCTYPE html>\n<title>404</title>"),
    ("PDF", b"%PDF-1.7\n1 0 obj\n"),
    ("MATLAB", written(lambda stream: scipy.io.savemat(stream, {"x": X}))),
    ("GRIB", b"GRIB\x00\x00\x00\x02" + bytes(40) + b"7777"),
    ("a PNG image", b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR"),
    ("WAV audio", written(sound)),
    ("NumPy", written(lambda stream: np.save(stream, X))),
    ("NumPy", written(lambda stream: np.savez(stream, x=X, y=X))),
    ("a pickle", pickle.dumps(X)),
    ("SQLite", database()),
    ("a Word document", zipped({"[Content_Types].xml": "", "word/document.xml": ""})),
]


@pytest.mark.parametrize(("name", "content"), UNREAD, ids=[name for name, _ in UNREAD])
def test_a_format_that_is_not_read_is_refused_by_name(read, name, content):
    with pytest.raises(ValueError, match=f"recording.csv is {name}, a format that"):
        read(content)


@pytest.mark.parametrize("suffix", [".nc", ".xls", ".xlsx", ".edf", ".parquet", ".set", ""])
def test_a_web_page_under_any_suffix(tmp_path, suffix):
    (path := tmp_path / f"download{suffix}").write_text("<html><body>Log in</body></html>")
    with pytest.raises(ValueError, match="is HTML"):
        open_recording(path)


@pytest.mark.parametrize(
    "top",
    ["<DATE>,<A>,<B>", "PAR1,a,b", "GRIB,a,b", '{"rate": 1}\ndate,a,b', "[Data]\ndate,a,b"],
)
def test_a_table_that_only_begins_like_another_format(read_noting, top):
    np.testing.assert_array_equal(read_noting("\n".join([top, *LINES[1:]]))[0], X)


def test_the_content_and_not_the_suffix_tells_a_workbook(read, tmp_path):
    np.testing.assert_array_equal(read(written(FRAME.to_excel)), X)
    (path := tmp_path / "export.xlsx").write_text(PLAIN)
    np.testing.assert_array_equal(open_recording(path), X)
