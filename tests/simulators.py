"""Models for other processes to import. They need no JAX."""

import math
import os
import time


def wave(y):
    return math.sin(3 * y[0]) + (y[1] > 0.3)


def slow_wave(y):
    time.sleep(0.005)
    return wave(y)


def wave_that_kills_one_worker(y, marker):
    if 0.5 < y[0] < 0.52:
        try:
            os.mkdir(marker)
        except FileExistsError:
            return wave(y)
        os._exit(1)
    return wave(y)
