"""This package searches recorded data, in one process or on a Dask cluster."""
