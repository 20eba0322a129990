"""Every statistical test is seeded. AIMS_TEST_SEED tries the whole suite on other seeds."""

import os

SEED = int(os.environ.get("AIMS_TEST_SEED", "2011"))
