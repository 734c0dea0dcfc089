"""One score for every kind of model that ccray claims. `python benchmarks/scoreboard --help` says how to run it."""
