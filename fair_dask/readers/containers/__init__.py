"""The formats that are read in place: Zarr, NetCDF, AnnData, Cell Ranger's .h5 and GCTX."""
