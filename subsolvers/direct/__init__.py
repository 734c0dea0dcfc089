"""Searches that only compare values."""
