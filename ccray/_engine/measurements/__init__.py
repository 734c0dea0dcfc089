"""Rounds that find something out about the model. The coordinator lists them in order."""
