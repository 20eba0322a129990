"""Evaluate PyTensor graphs on batches of points: at once with NumPy, and compiled if that pays."""
