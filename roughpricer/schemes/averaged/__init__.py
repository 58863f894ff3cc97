"""The averaged scheme, which gives prices to a tolerance."""
