"""Descents along derivatives, and hops between their minima."""
