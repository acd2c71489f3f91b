"""fair-panel: screen by t, choose genes together, and fit one rule for all classes."""
