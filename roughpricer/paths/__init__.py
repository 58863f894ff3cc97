"""What a payoff reads of simulated paths, whichever scheme made them."""
