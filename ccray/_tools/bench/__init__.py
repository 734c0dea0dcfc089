"""`ccray bench`: many runs of several methods, and their comparison."""
