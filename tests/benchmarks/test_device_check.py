"""The check of a device, run on the CPU."""

import functools

import jax
import numpy as np
import pytest

import sslhs_jax as sj
from benchmarks.device_check import answers, command
from sslhs_jax._engine.chunks import check_size


def rows_of(capsys, *words):
    assert command.main([*words])
    lines = capsys.readouterr().out.splitlines()
    return [line.strip("| ").split(" | ") for line in lines if line.startswith("|")]


@pytest.mark.slow
def test_each_kind_of_row_runs_on_a_cpu(capsys):
    rows = rows_of(capsys, "--checks", "TF32", "SSLHS-speed", "training", "--precision", "float64")
    answer, speed, training = rows[2::3]
    assert answer == ["TF32", "yes", "in pairs", "0", "yes"]
    for header, row in ((rows[3], speed), (rows[6], training)):
        assert len(row) == len(header)
        assert all(float(cell.replace(",", "")) > 0 for cell in row[2:])


@pytest.mark.slow
def test_no_row_starts_after_the_deadline(capsys):
    rows = rows_of(capsys, "--checks", "paper", "--minutes", "0")
    assert rows[2][1].startswith("not run")


def test_a_product_in_tf32_is_caught(float32):
    def in_tf32(*factors):
        left, right = (jax.lax.reduce_precision(each, 8, 10) for each in factors)
        return left @ right

    def runs(model):
        options = {"key": 0, "budget": 128, "replications": 32}
        return np.asarray(answers.mean(sj.MonteCarlo(), model, 16, **options), float)

    exact = runs(answers.last_bits)
    rounded = runs(functools.partial(answers.last_bits, multiply=in_tf32))
    assert answers.judge(runs(lambda y: y.sum()), exact, is_paired=True).agrees
    assert not answers.judge(rounded, exact, is_paired=True).agrees


def test_pairs_catch_what_two_samples_cannot():
    expected, other = np.random.default_rng(0).normal(size=(2, 64))
    for found in (other, expected + 0.05):
        assert answers.judge(found, expected, is_paired=False).agrees
        assert not answers.judge(found, expected, is_paired=True).agrees
    for found in (other + 2, 5 * other, other * np.nan):
        assert not answers.judge(found, expected, is_paired=False).agrees


@pytest.mark.parametrize("method", command.METHODS)
def test_the_sizes_for_an_accelerator_are_within_the_limits(method):
    for runs, budget in command.SIZES.items():
        check_size(getattr(sj, method)()._plan(2, (budget,)), 1, runs)
