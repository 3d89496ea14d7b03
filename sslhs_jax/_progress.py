"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator

import jax
from jaxtyping import PyTree


@contextlib.contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[PyTree, int], None]]:
    """Yield a function that waits for some work, and counts its evaluations on a bar."""
    if not shown:
        yield lambda work, evaluations: None
        return

    from tqdm.auto import tqdm  # Only now, since in some notebooks the import warns.

    with tqdm(total=total, unit=" evaluations", unit_scale=True) as bar:

        def advance(work: PyTree, evaluations: int) -> None:
            jax.block_until_ready(work)
            bar.update(evaluations)

        yield advance
