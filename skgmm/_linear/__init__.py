"""Linear equations with instruments: one, or a system."""
