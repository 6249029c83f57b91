"""Estimation in steps, where one fit generates columns for the next.

`generated` checks what passes between two steps, and `nesting` unfolds nested ones into
a list. `moved` copies a step at other parameters, and `later_moments` differentiates
the next steps' moments in them. `first_step_noise` chains those slopes, and
`counted_errors` turns them into the fitted attributes.
"""
