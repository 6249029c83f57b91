"""Estimation in steps, where one fit generates columns for the next.

`generated` checks what passes between two steps, and `steps` unfolds nested ones into a
list. `moved` copies a step at other parameters, by which `first_step_noise` finds how
the last step's errors grow.
"""
