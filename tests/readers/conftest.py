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
