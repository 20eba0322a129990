"""Densities fitted to weighted points: a stack of warps, then a Student-t mixture."""
