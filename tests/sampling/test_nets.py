import hashlib

from sslhs_jax._sampling.nets import _reversed_directions


def test_the_direction_numbers_are_those_that_saved_studies_were_drawn_with():
    words = _reversed_directions(21_201).astype("<u4")
    released = "f39c8466453b1315ec5e4d9fbc647ddb1a81db805bcdb2aed9000d3bf10503d2"
    assert hashlib.sha256(words.tobytes()).hexdigest() == released
