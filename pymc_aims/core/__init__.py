"""The method, on any target that follows a small protocol. It knows nothing of PyMC."""
