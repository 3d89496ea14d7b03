"""Checkpoints and saved studies."""

import contextlib
import errno
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PureWindowsPath

import jax
import numpy as np
import pytest
from checks import assert_identical
from numpy.testing import assert_array_equal
from simulators import wave

import sslhs_jax as sj
from sslhs_jax._engine import programs
from sslhs_jax._studies import locks, storage
from sslhs_jax._studies.setup import same_round

FIXTURES = Path(__file__).parents[1] / "fixtures"

CHILD = """
import sys, sslhs_jax as sj, simulators
def wave(y):
    value = simulators.slow_wave(y)
    print(flush=True)
    return value
sj.estimate(sj.BlackBox(wave), 2, key=0, budget=500, checkpoint=sys.argv[1])
"""

FORKING = """
import os, sys, sslhs_jax as sj
calls = []
def wave(y):
    calls.append(y)
    if len(calls) == 5:
        if not os.fork():
            sys.exit()
        os.wait()
    if len(calls) == 21:
        if not os.fork():
            sys.stdin.read()
        os._exit(9)
    return y[0]
sj.estimate(sj.BlackBox(wave), 2, key=0, budget=500, checkpoint=sys.argv[1])
"""


def run(path, function=wave, inputs=2, name=None, **options):
    options = {"key": 0, "budget": 500, "checkpoint": path} | options
    return sj.estimate(sj.BlackBox(function, name=name), inputs, **options)


def watched(calls, interrupt_at=None):
    def wave(y):
        if len(calls) == interrupt_at:
            raise KeyboardInterrupt
        calls.append(y)
        return globals()["wave"](y)

    return wave


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run #1?.ckpt"


@contextlib.contextmanager
def refused(path, complaint):
    before = path.read_bytes()
    with pytest.raises(sj.StudyFileError, match=complaint) as caught:
        yield
    assert path.name in str(caught.value)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_ctrl_c_repeats_nothing(path):
    calls = []
    for moment in (0, 49, 50, 222):
        with pytest.raises(KeyboardInterrupt):
            run(path, watched(calls, moment))
    assert_identical(run(path, watched(calls)), run(None))
    assert_identical(run(path, watched(calls)), run(None))
    assert len(calls) == 500
    assert list(path.parent.iterdir()) == [path]
    assert run(path, watched(calls), budget=750).evaluations == len(calls) == 750


@pytest.mark.slow
def test_kills_at_random_moments_lose_only_the_evaluation_in_flight(path):
    rng, saved = np.random.default_rng(0), 0
    settings = os.environ | {"JAX_ENABLE_X64": "1"}
    for kill in range(2):  # The second child resumes from the log that the first one left.
        with subprocess.Popen(
            [sys.executable, "-c", CHILD, path],
            cwd=FIXTURES.parent,
            env=settings,
            stdout=subprocess.PIPE,
        ) as child:
            finished = sum(len(child.stdout.readline()) for _ in range(rng.integers(1, 100)))
            time.sleep(rng.uniform(0, 0.01))
            if kill == 0:
                child.send_signal(signal.SIGSTOP)
                with refused(path, "in use"):
                    run(path)
            child.kill()
            finished += len(child.stdout.read())
        assert child.returncode == -signal.SIGKILL
        with refused(path, "`key`"):
            run(path, key=1)
        before, saved = saved, len(sj.Study.load(path).values)
        assert finished - 1 <= saved - before <= finished
    calls = []
    assert_identical(run(path, watched(calls)), run(None))
    assert len(calls) == 500 - saved


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"inputs": [(0, 1), (0, 1.001)]}, "`inputs`"),
        ({"inputs": 3}, "`inputs`"),
        ({"method": sj.MonteCarlo()}, "`method`"),
        ({"method": sj.SSLHS(order=1)}, "`settings`"),
        ({"args": 1.0}, "`args`"),
        ({"name": "finer mesh"}, "`name`"),
        ({"replications": 2}, "`replications`"),
        ({"budget": 300}, "`budget`"),
        ({"rtol": 0.1}, "`rtol`"),
    ],
)
def test_another_problem_is_refused(path, change, complaint):
    run(path)
    with refused(path, complaint):
        run(path, **change)


def test_another_function_warns(path):
    run(path)
    with pytest.warns(UserWarning, match="values of `wave`"):
        run(path, sum)


def edit(statement):
    def change(path):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(statement)

    return change


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        (edit("PRAGMA user_version = 4"), "format version 4"),
        (edit("PRAGMA application_id = 7"), "not a study"),
        (edit("UPDATE evaluations SET value = zeroblob(8) WHERE id = 7"), "evaluation 7"),
        (edit("UPDATE study SET description = replace(description, '500', '750')"), "damaged"),
        (edit("DROP TABLE evaluations"), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-5_000]), "damaged"),
        (lambda path: path.write_text("y,value\n" * 20), "not a study"),
        (lambda path: path.write_text("y"), "not a study"),
    ],
)
def test_a_harmed_file_is_refused(path, harm, complaint):
    run(path)
    harm(path)
    for use in (run, sj.Study.load, sj.Study(2, key=0, budget=500).save):
        with refused(path, complaint):
            use(path)


def test_saving_writes_only_what_is_new_and_never_loses_values(path, monkeypatch):
    study = sj.Study(2, key=0, budget=500)
    study.tell(map(wave, study.ask()))
    study.save(path)
    stale = sj.Study.load(path)
    study.tell(map(wave, study.ask()))
    written, checksum = [], storage._checksum
    monkeypatch.setattr(storage, "_checksum", lambda *row: written.append(row) or checksum(*row))
    study.save(path)
    assert len(written) == 100
    with refused(path, "lacks"):
        stale.save(path)
    assert_identical(run(path), run(None))


def test_data_outlive_a_change_in_the_random_numbers(path, monkeypatch):
    run(path)
    start = programs.start
    monkeypatch.setattr(programs, "start", lambda *a: start(*a[:3], a[3] + 1, *a[4:]))
    study = sj.Study.load(path)
    assert_array_equal(study.values, [wave(y) for y in study.points])
    assert len(study.values) == 500
    with refused(path, "not those that this installation draws"):
        run(path)


def test_another_precision_is_named(path):
    run(path)
    with jax.enable_x64(False), pytest.raises(sj.StudyFileError, match="jax_enable_x64"):
        sj.Study.load(path).result()


def run_and_act(path, action):
    """Act from inside the model, when 20 values are saved."""
    calls = []

    def wave(y):
        calls.append(y)
        if len(calls) == 21:
            action()
        return y[0]

    run(path, wave, budget=64, method=sj.MonteCarlo())
    assert len(calls) == 64


def count_values(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return connection.execute("SELECT count(value) FROM evaluations").fetchone()[0]


def test_the_lock_outlives_a_copy_of_the_folder(path, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("scratch")
    query = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('SELECT * FROM study')"

    def copy_then_compete():
        shutil.copytree(path.parent, scratch, dirs_exist_ok=True)
        other = subprocess.run([sys.executable, "-c", query, path], capture_output=True, text=True)
        assert "database is locked" in other.stderr
        with refused(path, "in use"):
            sj.Study.load(path)

    run_and_act(path, copy_then_compete)
    assert len(sj.Study.load(path).values) == 64
    assert len(sj.Study.load(scratch / path.name).values) == 20


@pytest.mark.slow
def test_forked_children_take_neither_the_log_nor_the_lock(path):
    with subprocess.Popen([sys.executable, "-c", FORKING, path], stdin=subprocess.PIPE) as parent:
        assert parent.wait() == 9
        assert len(sj.Study.load(path).values) == 20


def test_a_file_system_without_locks_warns(path, monkeypatch):
    def unsupported(file, state):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks, "_KINDS", [unsupported])
    with pytest.warns(UserWarning, match="without locks"):
        run(path)
    assert len(sj.Study.load(path).values) == 500


def test_a_burst_reaches_the_disk_without_a_later_write(path, monkeypatch):
    monkeypatch.setattr(storage, "_SECONDS_BETWEEN_SYNCS", 0.2)

    def wait_for_sync():
        # SQLite syncs the log before it moves anything into the file itself.
        for _ in range(100):
            time.sleep(0.1)
            with contextlib.suppress(sqlite3.DatabaseError):  # The copy can be torn.
                if count_values(shutil.copy(path, path.with_name("copy"))) == 20:
                    return
        pytest.fail("The values are only in the log.")

    run_and_act(path, wait_for_sync)


def cut_short_in_the_log(path):
    for suffix in ("", "-wal"):
        shutil.copy(FIXTURES / f"version_1_killed.sqlite{suffix}", f"{path}{suffix}")
    return json.loads((FIXTURES / "version_1.json").read_text())["killed"]["told"]


def cut_short_in_a_save(path):
    whole = path.with_name("whole")
    run(whole)
    with contextlib.closing(sqlite3.connect(whole)) as connection:
        connection.execute("PRAGMA cache_size = 1")  # So that changes spill into the file.
        connection.execute("UPDATE evaluations SET value = zeroblob(500)")
        for suffix in ("", "-journal"):
            shutil.copy(f"{whole}{suffix}", f"{path}{suffix}")
    return 500


@pytest.mark.parametrize("crash", [cut_short_in_the_log, cut_short_in_a_save])
def test_reading_after_a_crash_writes_nothing_in_the_folder(path, crash):
    told = crash(path)
    os.utime(path.parent, ns=(0, 0))
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    assert len(sj.Study.load(path).values) == told
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before
    assert path.parent.stat().st_mtime_ns == 0


def test_the_log_of_a_deleted_file_is_ignored(path):
    cut_short_in_the_log(path)
    path.unlink()
    assert_identical(run(path), run(None))
    assert list(path.parent.iterdir()) == [path]


def test_a_path_in_the_form_of_a_windows_share_opens(tmp_path):
    path = tmp_path / "100%25 \N{MICRO SIGN}.ckpt"
    run(path)
    share = PureWindowsPath(f"/{path}")  # On POSIX, //tmp/... is the same file.
    assert share.drive.startswith("\\\\")
    with contextlib.closing(storage._connect(share, "ro")) as connection:
        assert connection.execute("SELECT count(*) FROM evaluations").fetchone() == (500,)


def test_a_point_on_the_step_of_a_discrete_input_may_round_either_way():
    saved = np.stack([np.arange(100.0), np.linspace(0, 1, 100)], axis=1)
    one_step, all_steps, one_shift = saved.copy(), saved + np.array([1, 0]), saved.copy()
    one_step[7, 0] += 1
    one_shift[7, 1] += 0.01
    assert same_round(saved, one_step)
    assert not same_round(saved, all_steps)
    assert not same_round(saved, one_shift)


def test_a_full_disk_loses_no_finished_evaluation(tmp_path):
    resource = pytest.importorskip("resource")
    paid, before = [], resource.getrlimit(resource.RLIMIT_FSIZE)

    def simulate(y):
        paid.append(y[0])
        if len(paid) == 5:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1, before[1]))
        return y[0]

    def run(checkpoint):
        with ThreadPoolExecutor(4) as pool:
            box = sj.BlackBox(simulate, executor=pool)
            return sj.estimate(box, 1, key=0, budget=150, checkpoint=tmp_path / checkpoint)

    try:
        with pytest.raises(OSError, match="disk") as caught:
            run("full")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert sorted(caught.value.study.values) == sorted(paid)
    caught.value.study.save(tmp_path / "elsewhere")
    assert run("elsewhere").evaluations == len(paid) == len(set(paid))


def test_a_checkpoint_refuses_other_runs_in_reuse(tmp_path):
    points = np.random.default_rng(0).random((20, 2))

    def run(*reuse):
        box = sj.BlackBox(np.sum)
        return sj.estimate(box, 2, key=0, budget=16, reuse=reuse, checkpoint=tmp_path / "study")

    assert run(points, points.sum(1)).mean == run(points, points.sum(1)).mean
    for other in [(points, 2 * points.sum(1)), (points**2, points.sum(1)), (points[1:], range(19))]:
        with pytest.raises(sj.StudyFileError, match="runs in `reuse` differ"):
            run(other[0], np.array(other[1], float))


def test_a_study_whose_points_cannot_fit_in_memory_is_refused():
    options = {"key": 0, "budget": 50_000_000}
    for stopping in ({}, {"rtol": 0.01}):
        with pytest.raises(ValueError, match="coordinates"):
            sj.Study(1_000, method=sj.Auto(max_rounds=1), **options, **stopping)
    with pytest.raises(ValueError, match="coordinates"):
        sj.Study(1_000, key=0, budget=64, method=sj.MonteCarlo()).extend(50_000_000)
    assert len(sj.Study(100, method=sj.Auto(), rtol=0.01, **options).ids) < 10_000
