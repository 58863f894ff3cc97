"""Statistics that know no option: control variates, extrapolation and tolerances."""
