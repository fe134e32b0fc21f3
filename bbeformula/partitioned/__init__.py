"""Rows that lie in the partitions of a Dask DataFrame. Dask is imported only once one is met."""
