"""Whole searches: `run`, `minimize` and what stands behind them."""
