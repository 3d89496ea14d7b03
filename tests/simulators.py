"""Models for other processes to import. They need no JAX."""

import math
import os
import sys
import threading
import time


def wave(y):
    return math.sin(3 * y[0]) + (y[1] > 0.3)


def quotient(y):
    return y["load"] / (1 + y["size"])


def margin(y):
    return 2.5 - quotient(y)


def overload(y):
    return 1.0 * (y["load"] + y["size"] > 1.7)


def imbalance(y):
    return abs(sum(y.values()) - 0.3)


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


class DivergedError(Exception):
    """It can be pickled, but not unpickled."""

    def __init__(self, step, residual):
        super().__init__(f"diverged at step {step}: {residual}")


class UnreadableFloat(float):
    def __reduce__(self):
        return __import__, ("solver_only_on_workers",)


def troubled(y, trouble):
    """Return 1, but for some trouble in a corner."""
    assert "sslhs_jax" not in sys.modules, "Workers must not need the library."
    if y[0] < 0.75:
        return {"load": 1.0}
    match trouble:
        case "None":
            return None
        case "exception that cannot be pickled":
            raise ValueError(threading.Lock())
        case "exception that cannot be unpickled":
            raise DivergedError(3, 1e9)
        case "output that cannot be pickled":
            return {"load": threading.Lock()}
        case "output that cannot be unpickled":
            return {"load": UnreadableFloat(1)}
        case "exit":
            sys.exit(1)
        case "crash":
            os._exit(1)
    raise ZeroDivisionError
