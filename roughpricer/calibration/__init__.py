"""Fitting the model to quotes, and the saved form of a fit."""
