"""What fits and tests return: tables, summaries and test results."""
