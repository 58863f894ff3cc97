"""Implied vols: smiles, surfaces, their Jacobian and the VIX."""
