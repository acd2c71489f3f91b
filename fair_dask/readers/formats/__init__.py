"""The formats that are read from start to end, one file each."""
