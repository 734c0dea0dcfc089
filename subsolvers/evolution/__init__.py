"""Algorithms that evolve a population."""
