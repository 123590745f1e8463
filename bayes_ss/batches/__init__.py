"""Many series, on local cores or on a Dask cluster."""
