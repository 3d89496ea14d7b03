"""Ask and tell."""

import dataclasses
import os
import warnings
from collections.abc import Sequence, Sized
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arguments import whole_number
from .._engine.plan import Method
from .._engine.tolerance import read_min_evaluations
from .._inputs import Inputs, read_inputs
from .._inputs.names import labels_of, with_whole_seeds
from .._methods import SSLHS, Probability
from .._methods.request import Request
from .._model.outputs import Layout
from .._results.origin import Origin
from .._results.printing import Columns, as_table, components
from .._results.result import History, Result, Setting, assemble
from .._results.rounding import rounding_in_values
from .._results.status import report
from .._sampling.sample import Sample
from .._tables.csv_files import Sheet, write_csv
from .._tables.ids import Asked, read_ids
from .._tables.precision import REMEDY, overflows, warn_of_loss, warn_of_overflow
from .._tables.reading import (
    SURROGATE,
    Rows,
    is_surrogate,
    is_usable,
    read_one,
    read_substitute,
    read_told,
)
from . import storage
from .csv_results import Results, agrees_with_points, headers, read_results
from .encoding import decode
from .ledger import Ledger
from .replication import StudyRun, joined, on_the_cpu
from .setup import (
    MAX_EVALUATIONS,
    Setup,
    current_precision,
    encode_tolerance,
    quantiles_of,
    same_points,
)
from .storage import StudyFileError


class Study:
    """An estimate whose evaluations you make yourself. The arguments are those of `sj.estimate`.

    >>> study = sj.Study([(0, 2)], key=0, budget=500)
    >>> while not study.done:
    ...     study.tell(study.ask()[:, 0] ** 2)
    >>> print(f"{study.result().mean:.2f}")
    1.33
    """

    _setup: Setup
    _inputs: Inputs | None
    _ledger: Ledger
    _study_runs: list[StudyRun] | None
    _revision: str | None
    """The revision of the file that was last read or written."""
    _has_warned: bool

    def __init__(
        self,
        inputs: Any,
        *,
        key: PRNGKeyArray | int,
        budget: int | float,
        method: Method = SSLHS(),
        rtol: PyTree = None,
        atol: PyTree = None,
        min_evaluations: int | float = 0,
        reuse: Result | tuple[Any, Any] | None = None,
    ) -> None:
        checked = read_inputs(inputs)
        request = Request(inputs, key, budget, method, rtol, atol, min_evaluations, None, reuse)
        setup = Setup.of(request, checked)
        setup.check()
        self._open(setup, checked, Ledger({}, None), None)

    @classmethod
    def probability(
        cls,
        inputs: Any,
        *,
        key: PRNGKeyArray | int,
        budget: int | float,
        rtol: PyTree = None,
        atol: PyTree = None,
        min_evaluations: int | float = 0,
        max_rounds: int | None = None,
        reuse: Result | tuple[Any, Any] | None = None,
    ) -> "Study":
        """Start a study of `sj.probability`. It is told the limit state's values."""
        stopping = {"rtol": rtol, "atol": atol, "min_evaluations": min_evaluations}
        method = Probability(max_rounds)
        return cls(inputs, key=key, budget=budget, method=method, reuse=reuse, **stopping)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, inputs: Any = None) -> "Study":
        """Open a saved study or a checkpoint.

        Args:
            path: The file, which is only read.
            inputs: The study's inputs. They are needed only if they could not be saved with it.

        Raises:
            FileNotFoundError: If there is no such file.
            StudyFileError: If it is damaged or in use, or holds other inputs.
        """
        if not Path(path).expanduser().exists():
            raise FileNotFoundError(f"There is no study at {path}.")
        saved = storage.read(storage.as_path(path))
        if saved is None:
            raise StudyFileError(f"{path} is empty. Start a new study.")
        checked = None if inputs is None else read_inputs(inputs)
        if checked and not (
            checked.names == saved.setup.input_names
            and same_points(np.array(saved.setup.quantiles), quantiles_of(checked))
        ):
            raise StudyFileError(f"{path} was saved with other `inputs`. Pass the same ones.")
        return cls._of(saved.setup, checked, saved.ledger, saved.revision)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the tolerance met."""
        return all(study_run.done for study_run in self._advance())

    @property
    def ids(self) -> Int[np.ndarray, " pending"]:
        """The numbers of the points that `ask` returns. A point keeps its number for good."""
        self._advance()
        return np.array(sorted(self._ledger.pending), np.int64)

    def ask(self) -> Any:
        """Return the points that wait for values. New ones come when all of these are told.

        They are an array of shape `(pending, dim)`, or a dict of columns if the inputs have names.
        """
        return self._points(self.ids.tolist())

    def tell(self, values: Any, ids: ArrayLike | None = None, *, substitute: Any = None) -> None:
        """Take the values at the points of `ask`, in its order, or at those with these `ids`.

        Values that carry ids go to those points: `{id: value}`, a table with an `id` column, or
        an index of ids. None, NaN and infinity are refused, unless a `substitute` is given for
        them, or the method can spare that point. With `sj.Auto`, a true value may later replace a
        substitute. After any error the study is as it was.

        Args:
            values: A list, an array, a dict of columns, or a column or table of a data frame.
            ids: The points that the values belong to, from `study.ids`.
            substitute: The output to use for jobs that failed for good. With `sj.Auto` it may be
                "surrogate", which predicts each from the other runs.
        """
        self._setup.check_substitute(substitute)
        ledger, asked = self._ledger, self._asked(ids)
        if ids is not None and (isinstance(ids, str) or not np.iterable(ids)):
            values = [values]
        if not asked.ids and isinstance(values, Sized) and not len(values):
            return
        chosen, rows, layout, widened = self._read(values, asked, substitute)
        self._setup.check_outputs(values, layout)
        if layout != ledger.layout:  # Only now can a tolerance's shape be checked.
            self._setup.stopping_rule(layout)
        failed, too_large = ~is_usable(rows), overflows(rows)
        if substitute is not None:
            warn_of_overflow(rows)
            rows[failed] = read_substitute(substitute, layout)
        elif too_large.any():
            raise ValueError(
                f"The values at the ids {np.array(chosen)[too_large]} are infinite in "
                f"{self._setup.precision}. {REMEDY}"
            )
        elif failed.any() and (needed := failed & ~np.isin(chosen, self._can_spare())).any():
            raise ValueError(
                f"{needed.sum():,} of these values are missing, NaN or infinite in "
                f"{self._setup.precision}, at the ids {np.array(chosen)[needed]}. Leaving them out "
                "would bias the mean. Run those points again, or pass `substitute`."
            )
        else:
            rows[failed] = np.nan
        mended = self._mended(chosen, rows, failed, widened)
        ledger.layout = layout
        for id_, row in widened.items():
            ledger.tell(id_, row, True)
            self._study_runs = None
        for id_, row, substituted in zip(chosen, rows, failed.tolist(), strict=True):
            if id_ in ledger.pending or id_ in mended:
                ledger.tell(id_, row, substituted)
        if mended:
            ledger.void_estimates()
            self._study_runs = None

    def _mended(
        self, ids: list[int], rows: Rows, failed: np.ndarray, widened: dict[int, np.ndarray]
    ) -> set[int]:
        """Return the ids whose substitutes get true values. Raise if any other value changes."""
        ledger, mended = self._ledger, set()
        for id_, row, has_failed in zip(ids, rows, failed, strict=True):
            if id_ in ledger.pending:
                continue
            before = widened[id_] if widened else ledger.values([id_])[0]
            if np.array_equal(before, row, equal_nan=True):
                continue
            if has_failed or not (ledger.entries[id_].substituted and self._setup.has_surrogate):
                raise ValueError(
                    f"Id {id_} already has another value. Tell only pending points, under their "
                    "ids in `study.ids`, which go on from round to round."
                )
            mended.add(id_)
        return mended

    def _can_spare(self) -> list[int]:
        """List the ids at which a failure needs no substitute."""
        return [id_ for study_run in self._advance() for id_ in study_run.can_spare()]

    def ask_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the pending points to a CSV file, with a column `id` and one for each input."""
        write_csv(path, self._columns(pending=True))

    def tell_csv(
        self,
        path: str | os.PathLike[str],
        *,
        columns: str | Sequence[str] | None = None,
        substitute: Any = None,
    ) -> None:
        """Tell the rows of a CSV file, which has a column `id` and one for each output.

        The outputs are the `columns` that you name, or else all that hold numbers, apart from row
        numbers and inputs. Inputs are checked against their ids. An empty cell marks a failed run.
        Without a `substitute`, that point stays pending, with a warning. After any error the
        study is as it was.

        Args:
            path: The file. Its rows may come in any order.
            columns: The names of the outputs. One gives a bare result, and several give a dict.
            substitute: The output to use for jobs that failed for good. With `sj.Auto` it may be
                "surrogate", which predicts each from the other runs.
        """
        ledger, labels = self._ledger, labels_of(self._setup.input_names, self._setup.dim)
        pending = self._asked(None)
        known = None if ledger.holds_only_substitutes() else ledger.layout
        results = read_results(Sheet(path), columns, pending, labels, known, ledger)
        ids = np.array(results.ids)
        left, before = np.ones(len(ids), bool), ledger.copy()
        try:
            # A study's own table spans rounds. Its inputs let us check the ids of later rounds.
            while results.inputs and not np.isin(ids[left], [*ledger.entries]).all():
                if not (rows := left & np.isin(ids, [*ledger.entries])).any():
                    break
                self._tell_rows(path, results, rows, substitute)
                self._advance()
                left &= ~rows
            self._tell_rows(path, results, left, substitute)
        except BaseException:
            self._ledger, self._study_runs = before, None
            raise
        if failed := sorted(ledger.pending.intersection(results.ids)):
            warnings.warn(
                f"{path}: the runs with the ids {np.array(failed)} failed, and are still pending. "
                "Run them again, or pass `substitute`. If a column with gaps is no output, name "
                "those that are in `columns`.",
                stacklevel=2,
            )

    def _tell_rows(
        self, path: Any, results: Results, rows: Bool[np.ndarray, " rows"], substitute: Any
    ) -> None:
        ledger, labels = self._ledger, labels_of(self._setup.input_names, self._setup.dim)
        ids = self._asked(np.array(results.ids)[rows]).ids
        points = ledger.points(ids, len(labels))
        for index, column in results.inputs.items():
            given, asked = column[rows], points[:, index]
            if (wrong := ~agrees_with_points(given, asked)).any():
                raise ValueError(
                    f"{path}: id {ids[wrong.argmax()]} has {labels[index]} = {given[wrong][0]}, "
                    f"and was asked with {asked[wrong][0]}. Is the file of another study, or was "
                    "one column sorted alone?"
                )
        if substitute is None and not results.ran.all():  # Failed runs stay pending, if needed.
            rows = rows & (results.ran | np.isin(results.ids, self._can_spare()))
        stand_ins = ledger.pending.intersection(np.array(results.ids)[rows & results.substituted])
        if rows.any():
            self.tell(results.values_at(rows), np.array(results.ids)[rows], substitute=substitute)
        for id_ in stand_ins:
            ledger.tell(int(id_), ledger.values([id_])[0], True)

    def result(self) -> Result:
        """Return the latest estimate. Until the study is done, its status is `IN_PROGRESS`.

        With `sj.Auto`, a few jobs that are still out are filled in, and counted as substitutions.

        Raises:
            RuntimeError: If too few values have been told for any estimate.
        """
        study_runs = self._advance()
        with on_the_cpu():
            latest = [each for study_run in study_runs if (each := study_run.latest())]
        if len(latest) < len(study_runs):
            raise RuntimeError("There is no estimate yet. Tell the values of the points of `ask`.")
        setup, layout, inputs = self._setup, self._ledger.layout, self._checked_inputs()
        assert layout is not None
        plans, outcomes = zip(*latest, strict=True)
        plan, outcome, inputs = plans[0], joined(outcomes), plans[0].view(inputs)
        unlabelled = dataclasses.replace(layout, axes=())
        if plan.is_probability:  # The margin may have come under a name, which is not the answer's.
            unlabelled = read_one(0.0, None)[1]
        substitutions = self._substitutions(np.asarray(outcome.counters.evaluations))
        result, diagnosis = assemble(
            Setting.of(plan, unlabelled, inputs),
            inputs,
            outcome,
            History(substitutions, np.array([not each.done for each in study_runs])),
            replicated=setup.replications is not None,
            has_tolerance=setup.tolerance is not None,
        )
        rounding, ids = None, self._ledger.true_runs() or self._ledger.told()
        values = self._ledger.values(ids)
        if setup.precision == "float32":
            rounding = rounding_in_values(result, inputs, values)
        result = report(result, diagnosis, inputs, rounding, throw=False)
        if setup.precision == "float32" and not (self._has_warned or plan.is_probability):
            self._has_warned = warn_of_loss(_as_outputs(layout, values), result.mean, result.stderr)
        true_runs = None
        if substitutions.any():
            true_runs = Sample.even(self._ledger.points(ids, setup.dim), values.T)
        return result._from(Origin(inputs, true_runs))

    def _substitutions(self, evaluations: Int[np.ndarray, " runs"]) -> Int[np.ndarray, " runs"]:
        """Count the substitutes and pending values among each run's first `evaluations`."""
        ids = np.array([*self._ledger.substituted(), *self._ledger.pending], int)
        numbers, runs = divmod(ids, len(evaluations))
        counted = runs[numbers < evaluations[runs]]
        return np.bincount(counted, minlength=len(evaluations)).astype(np.int32)

    def extend(
        self,
        budget: int | float,
        *,
        rtol: PyTree = None,
        atol: PyTree = None,
        min_evaluations: int | float | None = None,
    ) -> None:
        """Raise the total budget. No evaluation is repeated.

        A study that has a tolerance may be given a new one too, or a new `min_evaluations`.

        Args:
            budget: The new total, which includes what is spent.
            rtol: A new relative tolerance.
            atol: A new absolute one.
            min_evaluations: The fewest evaluations at which it may now stop.
        """
        setup = self._setup
        budget = whole_number("The total `budget`", budget, setup.budgets[-1], MAX_EVALUATIONS)
        tolerance = encode_tolerance(rtol, atol) or setup.tolerance
        if tolerance is not None and setup.tolerance is None:
            raise ValueError("This study was laid out without a tolerance. Raise `budget` alone.")
        if budget > setup.budgets[-1] and setup.replications is not None:
            raise ValueError(f"With `replications`, `budget` must stay {setup.budgets[-1]:,}.")
        budgets = sorted({*setup.budgets, budget})
        least = setup.min_evaluations if min_evaluations is None else min_evaluations
        extended = dataclasses.replace(
            setup,
            budgets=budgets,
            tolerance=tolerance,
            min_evaluations=read_min_evaluations(least, budget),
        )
        extended.check()
        if self._ledger.layout is not None:
            extended.stopping_rule(self._ledger.layout)
        self._setup, self._study_runs = extended, None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Add what is new to the file. One that holds anything this study lacks is refused.

        Raises:
            StudyFileError: If the file is refused. It is then left as it was.
        """
        path, ledger = storage.as_path(path), self._ledger
        if self._revision is not None and path.exists():
            with storage.locked(path) as writer:
                if writer.saved_revision() == self._revision:
                    return self._write(writer)
        saved = storage.read(path)
        if saved is not None:
            storage.check_can_replace(path, self._setup, ledger, saved)
        with storage.locked_as_read(path, saved) as writer:
            self._revision = None
            ledger.mark_all_unsaved()
            return self._write(writer)

    @property
    def points(self) -> Any:
        """Every point that has a value. They crowd where the model varies: do not average them."""
        return self._points(self._ledger.told())

    @property
    def values(self) -> PyTree[np.ndarray]:
        """The outputs at `points`, along the first axis. One that is filled in is NaN here."""
        ledger = self._ledger
        if ledger.layout is None:
            return np.zeros(0)
        return _as_outputs(ledger.layout, ledger.values(ledger.told()))

    @property
    def substituted(self) -> Bool[np.ndarray, " evaluations"]:
        """Which of `values` stand in for failed evaluations."""
        return np.array([self._ledger.entries[i].substituted for i in self._ledger.told()], bool)

    def to_pandas(self, *, pending: bool = False) -> Any:
        """Return a table of ids, points and values, or one of the `pending` ids and points."""
        return as_table("pandas", self._columns(pending))

    def to_polars(self, *, pending: bool = False) -> Any:
        """The same as `to_pandas`, for polars."""
        return as_table("polars", self._columns(pending))

    def _columns(self, pending: bool) -> Columns:
        ids, setup = self.ids.tolist() if pending else self._ledger.told(), self._setup
        columns = [np.array(ids, np.int64), *self._ledger.points(ids, setup.dim).T]
        for index in setup.input_names.seeds if setup.input_names else ():
            columns[1 + index] = columns[1 + index].astype(np.int64)
        if ids and not pending:
            columns += [*(part for _, (part,) in components([self.values], 1)), self.substituted]
        names = headers(labels_of(setup.input_names, setup.dim), self._ledger.layout)
        return dict(zip(names, columns, strict=False))

    def _points(self, ids: list[int]) -> Any:
        return with_whole_seeds(self._ledger.points(ids, self._setup.dim), self._setup.input_names)

    def __repr__(self) -> str:
        setup, told = self._setup, self._ledger.told_count
        return f"<Study of {setup.method}: {told:,} values, budget {setup.budgets[-1]:,}>"

    @classmethod
    def _of(
        cls, setup: Setup, inputs: Inputs | None, ledger: Ledger, revision: str | None
    ) -> "Study":
        study = cls.__new__(cls)
        study._open(setup, inputs, ledger, revision)
        return study

    def _open(
        self, setup: Setup, inputs: Inputs | None, ledger: Ledger, revision: str | None
    ) -> None:
        self._setup, self._inputs, self._ledger, self._revision = setup, inputs, ledger, revision
        self._study_runs, self._has_warned = None, False

    def _advance(self) -> list[StudyRun]:
        """Take each replication as far as its values allow. Loading a file does not call this."""
        setup, inputs = self._setup, self._checked_inputs()
        if self._study_runs is not None and self._ledger.pending:
            return self._study_runs
        # If this is interrupted, the next call starts again from the ledger.
        study_runs, self._study_runs = self._study_runs, None
        with on_the_cpu():
            count = setup.replications or 1
            study_runs = study_runs or [
                StudyRun(setup, inputs, self._ledger, number) for number in range(count)
            ]
            for study_run in study_runs:
                study_run.advance()
        self._study_runs = study_runs
        return study_runs

    def _checked_inputs(self) -> Inputs:
        setup = self._setup
        if setup.precision != current_precision():
            raise StudyFileError(
                f"This study runs in {setup.precision}. Call `jax.config.update("
                f'"jax_enable_x64", {setup.precision == "float64"})` first.'
            )
        if self._inputs is None:
            if setup.inputs is None:
                raise StudyFileError(
                    "This study's distributions are of a class that a file cannot hold. "
                    "Pass them again, as in `sj.Study.load(path, inputs=inputs)`."
                )
            self._inputs = read_inputs(decode(setup.inputs))
        return self._inputs

    def _asked(self, ids: ArrayLike | None) -> Asked:
        """Read the `ids`, which by default are the pending ones."""
        ledger = self._ledger
        # Draw the next points, since another process may have asked for them without saving.
        if self._study_runs is None and not ledger.pending:
            self._advance()
        if ids is not None:
            return read_ids(ids, ledger.entries)
        return Asked(sorted(ledger.pending), "pending", ledger.entries)

    def _read(
        self, values: Any, asked: Asked, substitute: Any
    ) -> tuple[list[int], Rows, Layout, dict[int, Float[np.ndarray, " outputs"]]]:
        """Return what `read_told` does, and the earlier substitutes if their structure changes.

        Failed runs do not show the outputs' structure, so the first success may still set it.
        """
        ledger = self._ledger
        try:
            chosen, rows, layout = read_told(values, asked, ledger.layout)
        except TypeError:
            if not ledger.holds_only_substitutes():
                raise
            earlier = {id_: ledger.values([id_])[0] for id_ in ledger.told()}
            if not earlier or any(np.ptp(row) > 0 for row in earlier.values()):
                raise
            chosen, rows, layout = read_told(values, asked, None)
            widened = {
                id_: read_substitute(SURROGATE if np.isnan(row[0]) else row[0], layout)
                for id_, row in earlier.items()
            }
            return chosen, rows, layout, widened
        has_a_form = substitute is not None and not is_surrogate(substitute)
        if ledger.layout is None and has_a_form and not np.isfinite(rows).any():
            whole = read_one(substitute, None)[1]
            if whole.size > layout.size:
                return chosen, np.full((len(rows), whole.size), np.nan), whole, {}
        return chosen, rows, layout, {}

    def _write(self, writer: storage.Writer) -> None:
        writer.write(self._setup, self._ledger)
        self._revision = writer.revision


def _as_outputs(layout: Layout, rows: Rows) -> PyTree[np.ndarray]:
    return layout.unflatten(rows, lambda real, imaginary: real + 1j * imaginary)  # type: ignore[arg-type]
