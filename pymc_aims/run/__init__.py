"""The steps of a call: check the arguments, wire the parts, run them, and report."""
