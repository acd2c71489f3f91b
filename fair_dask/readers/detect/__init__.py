"""Working out a table's header, layout and orientation."""
