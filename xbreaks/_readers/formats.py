"""Tell a format by its content, so that one that is not read is refused by name."""

import re

PEEK = 4096  # bytes at either end of a file, which show its format
READ = ("netCDF", "Parquet", "EDF")  # those of the formats here that have a reader
CONTROL = r"[\x00-\x08\x0e-\x19]"  # characters that text does not hold

_SIGNATURES = {  # of binary files. In text, "PAR1" or "BM" is a column's name.
    "netCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
    "Parquet": rb"PAR1",
    "MATLAB": rb"MATLAB \d",
    "GRIB": rb"(.{0,80}\n)?GRIB",
    "BUFR": rb"(.{0,80}\n)?BUFR",
    "HDF4": rb"\x0e\x03\x13\x01",
    "NASA's CDF": rb"\xcd[\xf2\xf3]",
    "NumPy": rb"\x93NUMPY",
    "a pickle": rb"\x80[\x02-\x05]",
    "Arrow or Feather": rb"ARROW1|FEA1",
    "Avro": rb"Obj\x01",
    "SQLite": rb"SQLite format",
    "R data": rb"RD[XA]\d\n|X\n\x00\x00\x00",
    "SPSS": rb"\$FL[23]",
    "Stata": rb"<stata_dta>",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "TDMS": rb"TDSm",
    "MDF": rb"MDF +\d",
    "XDF": rb"XDF:",
    "GDF": rb"GDF \d",
    "miniSEED": rb"\d{6}[DRQM][ \x00]",
    "a PNG image": rb"\x89PNG",
    "a JPEG image": rb"\xff\xd8\xff",
    "a GIF image": rb"GIF8[79]a",
    "a TIFF image": rb"II[*+]\x00|MM\x00[*+]",
    "a BMP image": rb"BM.{4}\x00{4}",
    "a WebP image": rb"RIFF.{4}WEBP",
    "WAV audio": rb"RIFF.{4}WAVE",
    "audio or video": rb"RIFF|fLaC|OggS|ID3|.{4}ftyp",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!",
    "a tar archive": rb".{257}ustar",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
}
# Of files that may be all text: how they begin, and what their last line holds.
# A table may have a line of JSON or XML above it.
_TEXT_FORMATS = {
    "EDF": (rb"(0 {7}|BIOSEMI)[^\n]{160}(\d\d\D\d\d\D\d\d){2}", rb""),
    "PDF": (rb"%PDF-\d", rb""),
    "RTF": (rb"\{\\rtf", rb""),
    "FITS": (rb"SIMPLE  = ", rb""),
    "HTML": (rb"(<[?!][^>]*>\s*)*<(!doctype html|html|head|body|table)[ >\r\n]", rb""),
    "an SVG image": (rb"(<[?!][^>]*>\s*)*<svg", rb""),
    "XML": (rb"<[?!\w]", rb"</|/>"),
    "JSON": (rb'\{\s*["}]|\[\s*([\[{"\]]|[-+.\w]+\s*,)', rb'[\]}]$|":'),
}


def format_of(start: bytes, end: bytes) -> str | None:
    """The name of the format with these first and last bytes. None for a table, or if unknown."""
    if re.search(CONTROL.encode(), start):
        for name, signature in _SIGNATURES.items():
            if re.match(signature, start, re.DOTALL):
                return name
    # Without zero bytes and a byte-order mark, these read alike in every Unicode encoding.
    text = start.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    last_line = end.replace(b"\x00", b"").rstrip().rpartition(b"\n")[2]
    for name, (begins, ends) in _TEXT_FORMATS.items():
        if re.match(begins, text, re.IGNORECASE) and re.search(ends, last_line):
            return name
    return None


def unread_error(file_name: str, format_name: str) -> ValueError:
    """The refusal of a file in a format that has no reader."""
    return ValueError(
        f"{file_name} is {format_name}, a format that xbreaks does not read. Save its data as CSV "
        "or netCDF, or load them with another library and pass them to xbreaks.as_recording."
    )
