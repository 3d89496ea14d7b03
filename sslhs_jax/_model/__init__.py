"""The user's function, traced into a program from the unit cube to flat outputs."""
