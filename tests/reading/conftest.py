import pytest

from hdfe_pml.reading import DataFile


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, and return it as a DataFile."""

    def save(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return DataFile(path, **options)

    return save
