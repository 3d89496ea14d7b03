"""`sj.estimate` for a black box: a study that evaluates its own points, and saves as it goes."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from .._arguments import whole_number
from .._engine.progress import progress_bar
from .._inputs import read_inputs
from .._methods.request import Request
from .._results.result import Result
from .._results.status import EvaluationError
from .._studies import storage
from .._studies.digest import PREFIX, digest, partial_digest
from .._studies.ledger import Ledger
from .._studies.setup import MAX_EVALUATIONS, Setup
from .._studies.storage import StudyFileError
from .._studies.study import Study
from .._workarounds.staging import holds_tracer, is_staged
from .calls import BlackBox
from .evaluation import RoundEvaluation


def estimate_black_box(
    box: BlackBox,
    args: PyTree,
    request: Request,
    checkpoint: str | os.PathLike[str] | None,
    *,
    progress: bool,
    throw: bool,
) -> Result:
    checked = read_inputs(request.inputs)
    numbers = (checked, request.key, request.rtol, request.atol, request.reuse)
    if is_staged() or holds_tracer(numbers) or _is_traced(args):
        raise TypeError(
            "A `sj.BlackBox` cannot run under `jit`, `vmap` or `grad`, where JAX may drop or "
            "repeat a call. Call `sj.estimate` outside them. For several runs, use `replications`."
        )
    setup = Setup.of(request, checked)
    setup = dataclasses.replace(setup, name=box.name, function=_name_of(box.function))
    total = setup.budgets[0] * (setup.replications or 1)
    whole_number("`budget` times `replications`", total, 1, MAX_EVALUATIONS)
    setup.check()
    setup.check_substitute(box.substitute)
    study = Study._of(setup, checked, Ledger({}, None), None)
    if checkpoint is None:
        try:
            return _finish(study, box, args, lambda: None, progress, throw)
        except EvaluationError:
            # The user may save `error.study` as a checkpoint, which needs the digest of `args`.
            study._setup = dataclasses.replace(study._setup, args=_best_digest(args))
            raise
    with _resumed(study, args, storage.as_path(checkpoint)) as (study, save):
        return _finish(study, box, args, save, progress, throw)


def _finish(
    study: Study, box: BlackBox, args: PyTree, save: Callable[[], None], progress: bool, throw: bool
) -> Result:
    """Evaluate round after round until the study is done, and `save` after every new value."""
    setup, ledger = study._setup, study._ledger
    total = setup.plans[-1].evaluations * (setup.replications or 1)
    with progress_bar(total, progress, ledger.told_count) as bar:

        def on_progress(evaluations: int) -> None:
            save()
            bar.add(evaluations)

        try:
            while True:
                study_runs = study._advance()
                save()
                if bar.is_shown and (latest := study_runs[0].run.latest()):
                    bar.show_estimate(latest[1].conclusion.estimate)
                if study.done:
                    return study.result()
                can_spare = {*study._can_spare()}
                RoundEvaluation(box, args, ledger, setup, can_spare, throw, on_progress).evaluate()
        except BaseException as error:
            if isinstance(error, EvaluationError | OSError):
                error.study = study  # type: ignore[union-attr]
                error.add_note(
                    "Finished evaluations are in `error.study`, and `error.study.save(path)` keeps "
                    "them. The same call goes on from that file, or from its own `checkpoint`."
                )
            try:
                save()
            except OSError as unsaved:
                error.add_note(f"The checkpoint lacks the latest evaluations: {unsaved}")
            raise


@contextlib.contextmanager
def _resumed(fresh: Study, args: PyTree, path: Path) -> Iterator[tuple[Study, Callable[[], None]]]:
    """Lock the file. Yield the study that it holds, and a function that saves what is new."""
    study, saved = fresh, storage.read(path)
    hashed = _comparable_digest(args, saved.setup.args if saved else None, path)
    setup = fresh._setup = dataclasses.replace(fresh._setup, args=hashed)
    if saved is not None:
        if saved.setup.function is None:
            # A file saved by `sj.Study` describes no model, so it adopts this call's.
            named = dataclasses.replace(saved.setup, name=setup.name, function=setup.function)
            saved = saved._replace(setup=dataclasses.replace(named, args=hashed))
        _check_resumable(path, setup, saved.setup)
        study = Study._of(saved.setup, fresh._inputs, saved.ledger, saved.revision)
        rtol, atol = setup.tolerances()
        study.extend(setup.budgets[0], rtol=rtol, atol=atol, min_evaluations=setup.min_evaluations)
        try:
            study._advance()  # If the points differ, the file is refused before any write.
        except StudyFileError as error:
            raise StudyFileError(f"{path}: {error}") from None
    with storage.locked_as_read(path, saved) as writer:
        study._write(writer)
        writer.keep_a_log()
        yield study, functools.partial(study._write, writer)


def _comparable_digest(args: PyTree, saved: str | None, path: Path) -> str | None:
    """Return the digest of `args` of the same kind, whole or partial, as the `saved` one.

    A partial digest is never upgraded, since nothing shows that the rest of `args` is unchanged.
    """
    if args is None or saved is None or saved.startswith(PREFIX):
        return digest(args)
    partial = partial_digest(args)
    if partial.text == saved and partial.has_gaps:
        warnings.warn(
            f"{path} recorded only a part of its `args`, and that part matches. If the rest has "
            "changed, the result is wrong: choose another path.",
            stacklevel=6,
        )
    return partial.text


def _best_digest(args: PyTree) -> str | None:
    """Return the whole digest, or else a partial one. After a run it is too late to refuse."""
    try:
        return digest(args)
    except TypeError:
        return partial_digest(args).text


def _check_resumable(path: Path, setup: Setup, saved: Setup) -> None:
    storage.check_same_study(path, setup, saved)
    if setup.budgets[0] < saved.budgets[-1]:
        raise StudyFileError(
            f"{path} has a `budget` of {saved.budgets[-1]:,}. Pass at least that, or another path."
        )
    if setup.name is None and setup.function != saved.function:
        warnings.warn(
            f"{path} holds values of `{saved.function}`, and goes on with `{setup.function}`. If "
            "that is another model, the result is wrong: choose another path.",
            stacklevel=6,
        )


def _is_traced(args: PyTree) -> bool:
    try:
        return holds_tracer(args)
    except Exception:  # A black box's `args` need not be a pytree.
        return False


def _name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)
