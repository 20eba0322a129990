"""Signs that a run is wrong, each put as a sentence for the user."""

LAG = 1.5


def of_draws(count, size, se, share):
    return () if size >= share * count else (f"ESS {size:.0f}",)


def heavy_tail(mass):
    return f"heavy {mass:.2f}"
