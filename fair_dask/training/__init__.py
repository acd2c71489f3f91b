"""Training sets as masks over one matrix, and the passes that rules ask of them."""
