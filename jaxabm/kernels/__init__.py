"""Markov kernels on trajectories. Each is a pure step for one chain, and knows no model by name."""
