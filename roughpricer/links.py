"""Links: what takes the exponential's place between the Gaussian process and the volatility."""

from roughpricer.model.links import Hyperbolic, Mixed, Polynomial

__all__ = ["Hyperbolic", "Mixed", "Polynomial"]
