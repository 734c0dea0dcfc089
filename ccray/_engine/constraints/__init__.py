"""Multipliers, and the rounds that only a constrained problem has."""
