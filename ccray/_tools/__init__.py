"""The command line, benchmarks, pictures and the reading of tables. Only these know the built-in problems."""
