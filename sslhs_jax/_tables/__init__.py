"""From what a user tells, in any container, to rows of numbers by id."""
