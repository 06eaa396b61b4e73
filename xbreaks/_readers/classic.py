"""The length of a classic netCDF file, for whose lost end the library returns zeros."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # in bytes, by the number of the type


def check_length(file: Path) -> None:
    """Refuse a classic file that is shorter than its header says."""
    with file.open("rb") as stream:
        declared = _declared_length(stream) if stream.read(3) == b"CDF" else 0
    size = file.stat().st_size
    if size < declared:
        raise ValueError(f"it is cut short, with {size:,} bytes of {declared:,}")


def _declared_length(stream: BinaryIO) -> int:
    """Walk the header, as in the format's specification, to where the last value ends."""
    version = stream.read(1)[0]

    def number(size: int = 8 if version == 5 else 4) -> int:
        digits = stream.read(size)
        if len(digits) < size:
            raise ValueError("it is cut short in its header")
        return int.from_bytes(digits, signed=True)

    def named_items() -> Iterator[int]:
        number(4)
        return (stream.seek(_padded(number()), 1) for _ in range(number()))

    def skip_attributes() -> None:
        for _ in named_items():
            stream.seek(_padded(_TYPE_SIZES[number(4)] * number()), 1)

    n_records, lengths = number(), [number() for _ in named_items()]
    skip_attributes()
    variables = []
    for _ in named_items():
        shape = [lengths[number()] for _ in range(number())]  # 0 for the axis of the records
        skip_attributes()
        size, _, begin = _TYPE_SIZES[number(4)], number(), number(4 if version == 1 else 8)
        variables.append((begin, size * math.prod(filter(None, shape)), 0 in shape))
    sizes = [size for _, size, is_record in variables if is_record]
    earlier_records = (n_records - 1) * sum(map(_padded, sizes) if len(sizes) > 1 else sizes)
    return max((at + size + earlier_records * more for at, size, more in variables), default=0)


def _padded(size: int) -> int:
    return size + -size % 4
