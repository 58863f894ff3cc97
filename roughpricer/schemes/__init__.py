"""Schemes for Gaussian moving averages: small float64 arrays that a backend applies to normals."""
