"""Reading what users pass: data, column roles, parameters and functions."""
