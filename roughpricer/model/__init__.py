"""The model, its forward variance curve, the market and Black's formula."""
