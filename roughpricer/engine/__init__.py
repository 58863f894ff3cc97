"""The Monte Carlo engine: its settings, and running blocks of paths where they say."""
