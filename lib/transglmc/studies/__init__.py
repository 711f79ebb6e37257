"""Simulations, comparisons and the machinery that runs them in batch."""
