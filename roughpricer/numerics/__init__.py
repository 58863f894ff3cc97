"""Array libraries, their derivatives, and random numbers."""
