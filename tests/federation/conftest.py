from tests.engines.dask.clusters import client  # noqa: F401
