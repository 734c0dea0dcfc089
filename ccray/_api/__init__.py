"""The functions that users call, their results, and the one driver behind them."""
