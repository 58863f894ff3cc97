"""A table of trades: reading it, valuing it, and its ladder of shifts."""
