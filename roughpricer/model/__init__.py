"""The model and its parameters, the market, and Black's formula."""
