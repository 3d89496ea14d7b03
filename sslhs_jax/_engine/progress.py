"""The progress bar."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._numerics.error_bars import Estimate, format_estimate


class Progress:
    """Evaluations done, time left, and the current estimate. Without a bar it does nothing."""

    def __init__(self, bar: Any = None) -> None:
        self.is_shown = bar is not None
        self._bar = bar
        self._lock = threading.Lock()

    def add(self, evaluations: int) -> None:
        if self.is_shown:
            with self._lock:
                self._bar.update(evaluations)

    def show_estimate(self, estimate: Estimate) -> None:
        """Show the estimate of the first output."""
        if self.is_shown:
            mean, stderr = np.asarray(estimate.mean)[0], np.asarray(estimate.stderr)[0]
            self._bar.set_postfix_str(format_estimate(mean, float(stderr)), refresh=False)


@contextlib.contextmanager
def progress_bar(total: int, shown: bool, done: int = 0) -> Iterator[Progress]:
    if not shown:
        yield Progress()
        return

    from tqdm.auto import tqdm  # Only now, since in some notebooks the import warns.

    # Costly evaluations come in bursts, so the time left follows the average rate.
    with tqdm(total=total, initial=done, unit=" evaluations", smoothing=0) as bar:
        yield Progress(bar)
