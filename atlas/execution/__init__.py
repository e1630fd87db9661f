"""Running tasks: the dask cluster, the store of results, and devices. It knows nothing of atlases."""
