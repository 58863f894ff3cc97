"""Contracts: what is paid on a path. They know nothing of the model or the engine."""
