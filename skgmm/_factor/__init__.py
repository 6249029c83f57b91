"""Linear factor models of asset returns (Cochrane 2005, chapters 12 and 13)."""
