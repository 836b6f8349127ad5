"""The stochastic Price equation."""
