"""All contact with users' functions, and with the parameters that they take."""
