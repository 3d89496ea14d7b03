"""From the values that a user tells, in any container or file, to rows of numbers by id.

`containers.py` turns a container into a table, which is a pytree of `Column`s, and `csv_files.py`
reads a file as columns of text. `ids.py` has the rule that gives each row its point. `reading.py`
matches the columns to earlier outputs, and `axes.py` does so for the labels within a column.
"""
