"""Executes a job: maps, points, single links and batches, on threads or on a Dask cluster."""
