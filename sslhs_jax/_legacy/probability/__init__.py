"""The schedule of `sj.probability` in format 2. A study that is still searching goes on in it."""
