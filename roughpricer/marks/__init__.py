"""The marked surface: smiles through a fit's quotes, free of arbitrage at every maturity."""
