"""Local and remote folders, output that appears whole or not at all, and CSV that stays text."""
