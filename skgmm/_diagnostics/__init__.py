"""The checks of a fit, and the warnings and remarks that they give."""
