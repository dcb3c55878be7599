"""Files to frames."""

from hdfe_pml.reading.data_file import DataFile

__all__ = ["DataFile"]
