import hashlib
import subprocess
import sys

import pytest

from sslhs_jax._sampling.nets import _reversed_directions

WITHOUT_SCIPYS_FILE = """
import sys

def refuse(event, arguments):
    if event == "open" and "sobol_direction_numbers" in str(arguments[0]):
        raise FileNotFoundError(arguments[0])

sys.addaudithook(refuse)
from sslhs_jax._sampling.nets import _reversed_directions
assert _reversed_directions(3).shape == (3, 32)
"""


def test_the_direction_numbers_are_those_that_saved_studies_were_drawn_with():
    words = _reversed_directions(21_201).astype("<u4")
    released = "f39c8466453b1315ec5e4d9fbc647ddb1a81db805bcdb2aed9000d3bf10503d2"
    assert hashlib.sha256(words.tobytes()).hexdigest() == released


@pytest.mark.slow
def test_nets_need_no_file_of_scipys():
    subprocess.run([sys.executable, "-c", WITHOUT_SCIPYS_FILE], check=True)
