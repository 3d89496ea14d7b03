"""What only older files need. It is sealed: only `_studies` imports it, and it never grows."""
