"""Panels held by a Dask cluster: the same passes as in memory, run on its workers."""

from importlib.util import find_spec

from hdfe_pml.errors import HdfeError

if find_spec("dask") is None or find_spec("distributed") is None:
    raise HdfeError(
        'A cluster needs Dask. Install it with: pip install "dask[dataframe,distributed]"'
    )
