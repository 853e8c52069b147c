"""The `check` command: one module for each family of faults. `checkup.py` runs them all."""
