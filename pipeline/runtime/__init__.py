"""Running a graph of tasks on a Dask cluster."""
