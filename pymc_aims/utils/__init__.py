"""What every layer may use: arrays, checks of arguments, pickling, and PyMC's versions."""
