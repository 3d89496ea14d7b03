"""Run the code that users are shown."""

import doctest
import importlib
import operator
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import cases

import sslhs_jax as sj

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*/*.md")])
# `make demo` runs the first, and the second runs in test_devices.py.
ELSEWHERE = {"quickstart.py", "several_hosts.py"}
EXAMPLES = sorted(each for each in ROOT.glob("examples/*.py") if each.name not in ELSEWHERE)
QUICK = {"error-bars.md", "ask-and-tell.md", "umbridge_server.py"}
OPTIMA = {
    "optimise_a_design": {"capacity": (1.852, 0.02)},
    "reliable_cantilever": {"width": (2.45, 0.04), "thickness": (3.88, 0.06)},
}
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("example", cases(EXAMPLES, quick=QUICK, label=name_of))
def test_example_runs(example, capsys):
    names = runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    for name, (exact, tolerance) in OPTIMA.get(example.stem, {}).items():
        assert abs(names[name] - exact) < tolerance


@pytest.mark.slow
def test_docstrings():
    names = {"sj": sj, "np": np, "jax": jax, "jnp": jnp}
    outcomes = [
        doctest.testmod(importlib.import_module(module.name), extraglobs=names)
        for module in pkgutil.walk_packages(sj.__path__, "sslhs_jax.")
    ]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def test_the_site_generates_a_reference_for_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    assert sorted(re.findall(r"::: sslhs_jax\.(\w+)", pages)) == sorted(sj.__all__)


def test_the_sites_menu_has_every_page():
    listed = re.findall(r'"(\w+/[\w-]+\.md)"', (ROOT / "zensical.toml").read_text(encoding="utf-8"))
    assert sorted(ROOT / "docs" / page for page in listed) == sorted(ROOT.glob("docs/*/*.md"))
