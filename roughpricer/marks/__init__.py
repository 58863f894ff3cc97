"""The marked surface: smiles through the quotes, which hold no arbitrage at any maturity."""
