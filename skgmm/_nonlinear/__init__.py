"""Moments or residuals that a user's function gives."""
