"""The statuses that tell users how far a vol or a price can be trusted."""

OK = "ok"
UNRESOLVED = "unresolved"
IMPRECISE = "imprecise"
EXTRAPOLATED = "extrapolated"
FAILED = "failed: "  # and then the reason
TOO_COARSE = f"{UNRESOLVED}: the grid is too coarse, and gives a negative price; use more steps"
#: With fewer samples carrying a price, its standard error is itself a guess.
LEAST_SUPPORT = 20.0


def too_few_steps(bias: str) -> str:
    """Return the status of a result whose grids are too coarse to tell its bias."""
    return f"{IMPRECISE}: its bias may be {bias} or more; use more steps, or compare schemes"


def beyond_budget(reached: str, tolerance: str, remedy: str = "set paths and steps") -> str:
    """Return the status of a result that missed its tolerance."""
    return (
        f"{IMPRECISE}: within about {reached}, as {tolerance} is beyond the work budget; {remedy} "
        "to spend more"
    )
