"""The check of a GPU or another device, which `make devices` runs."""
