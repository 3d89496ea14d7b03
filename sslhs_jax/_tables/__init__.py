"""From the values that a user tells, in any container or file, to rows of numbers by id.

`reading.read_told` takes three steps. `columns.as_columns` turns the container into a pytree of
`Column`s, with the help of `containers.py`. `columns.with_ids` finds the point of each row, by the
rules in `ids.py`. The rest of `reading.py` matches the outputs' names and shapes to earlier ones.
"""
