"""One script for each page of the docs that holds measurements. `make PAGE` runs it."""
