"""Monte Carlo machinery: settings, plans, blocks of paths, estimators and extrapolation."""
