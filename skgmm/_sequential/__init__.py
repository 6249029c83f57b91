"""Estimation in steps, where one fit generates columns for the next."""
