"""The passes over the matrix as Dask graphs, the workers that run them, and progress."""
