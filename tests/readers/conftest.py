import warnings

import pytest

from xbreaks._readers import open_recording


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and open that."""

    def save_and_open(content, **arguments):
        path = tmp_path / "recording.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_recording(path, **arguments)

    return save_and_open


@pytest.fixture
def read_noting(read):
    """Like `read`, and also give the text of the one warning, or "" if there is none."""

    def open_and_listen(content, **arguments):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            recording = read(content, **arguments)
        assert len(caught) <= 1, [str(one.message) for one in caught]
        return recording, "".join(str(one.message) for one in caught)

    return open_and_listen
