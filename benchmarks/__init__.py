"""The benchmarks behind the tables of docs/benchmarks.md. Run them with `python -m benchmarks`.

Each *part* is a module whose `main(quick)` prints its tables as Markdown. With `quick`, a part runs
at a small size, which only shows that it works. The models are in the `example_models` package.

Read `harness.py` first, which measures in fresh processes and prints tables. `peers.py` puts the
samplers behind one interface, and `__main__.py` lists the parts.
"""
