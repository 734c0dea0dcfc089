"""The run folder: results, history and checkpoints, with no pickles."""
