"""Searches over integers and choices."""
