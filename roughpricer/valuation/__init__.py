"""Contracts on simulated paths: values, bumps and their errors, by whichever scheme suits."""
