"""Our Zarr format: its codec and manifest, and writing, opening and verifying it."""
