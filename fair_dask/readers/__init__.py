"""Other people's files. `registry` lists the formats that are read from start to end."""
