"""Implied vols of many models as one array, in any library: `implied_vols`."""
