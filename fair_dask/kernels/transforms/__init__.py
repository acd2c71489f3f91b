"""What is done to the samples of a tile before any statistic."""
