"""Run the code that users are shown."""

import doctest
import importlib
import inspect
import operator
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from checks import cases

import sslhs_jax as sj

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The example for several hosts runs in test_devices.py.
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples" / "several_hosts.py"})
QUICK = {"README.md", "usage.md", "studies.md", "umbridge_server.py", "job_array.py"}
name_of = operator.attrgetter("name")


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def _as_a_user_would(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("page", cases(filter(code_of, PAGES), quick=QUICK, label=name_of))
def test_page_runs(page):
    exec(compile("\n".join(code_of(page)), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("example", cases(EXAMPLES, quick=QUICK, label=name_of))
def test_example_runs(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.slow
def test_docstrings():
    names = {"sj": sj, "jax": jax, "jnp": jnp}
    outcomes = [
        doctest.testmod(importlib.import_module(module.name), extraglobs=names)
        for module in pkgutil.walk_packages(sj.__path__, "sslhs_jax.")
    ]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*sj.__all__, *sj.blocks.__all__, *sj.plot.__all__, *sj.problems.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


def test_the_reference_gives_true_signatures():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    shown = re.findall(r"`(?:sj\.)?(\w+)\(([^`]*)\)`", reference)
    homes = (sj, sj.blocks, sj.plot, sj.problems)
    functions = {name: getattr(home, name) for home in homes for name in home.__all__}
    checked = 0
    for name, arguments in shown:
        if name in functions and arguments and "..." not in arguments:
            parameters = inspect.signature(functions[name]).parameters.values()
            by_place = [each.name for each in parameters if each.kind != each.KEYWORD_ONLY]
            by_name = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
            expected = by_place + ["*"] * bool(by_name) + by_name
            assert [each.split("=")[0] for each in arguments.split(", ")] == expected
            checked += 1
    assert checked > 15
    keywords = inspect.signature(sj.estimate).parameters
    assert [name for name in keywords if not re.search(rf"\b{name}\b", reference)] == []
