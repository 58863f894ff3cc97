"""Batches of smiles by the projected scheme."""
