"""Build ArviZ results, and read them: tables, evidence and plots."""
