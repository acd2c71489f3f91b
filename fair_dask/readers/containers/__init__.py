"""The formats that are read in place: Zarr, NetCDF and AnnData."""
