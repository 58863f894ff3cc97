"""The tape: array code, recorded once, from which derivatives and kernels are made."""
