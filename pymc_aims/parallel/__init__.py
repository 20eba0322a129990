"""Run chains: over processes and workers, with checkpoints, a budget, and a progress display."""
