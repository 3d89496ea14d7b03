"""Make a site of pages that are written to be read in the repository. `make docs` runs this.

Zensical reads one folder. So the pages are copied there first, with the files outside docs/ that
they link to. It also loads `Docstrings` from here, as zensical.toml says.
"""

import html
import inspect
import logging.handlers
import posixpath
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert

import sslhs_jax as sj

ROOT = Path(__file__).parent.parent
GATHERED, SITE = ROOT / "build" / "docs", ROOT / "site"
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
SOURCES = {
    path.relative_to(ROOT).as_posix(): f"source/{path.stem}.md"
    for path in (*ROOT.glob("examples/*.py"), ROOT / "sslhs_jax/_sampling/joe_kuo.txt")
}
"""These two give the path in the site of each file outside docs/ that a page links to."""


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Fence the example that ends a docstring. Markdown would take it for a quotation."""
        if obj.docstring and ">>>" in obj.docstring.value:
            obj.docstring.value = obj.docstring.value.replace(">>>", "```pycon\n>>>", 1) + "\n```"

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Show the arguments of Equinox modules, whose `__init__` is in no source file."""
        is_for_users = cls.docstring and "Args:" in cls.docstring.value
        if cls.name not in sj.__all__ or "__init__" in cls.members or not is_for_users:
            return
        parameters = (
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind.positional_or_keyword,
                default=None if each.default is each.empty else repr(each.default),
            )
            for name, each in inspect.signature(getattr(sj, cls.name).__init__).parameters.items()
        )
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )


def check_docstrings() -> None:
    """Fail on a docstring that Griffe warns of, since Zensical's strict mode lets that pass."""
    warnings = logging.handlers.BufferingHandler(capacity=1_000)
    logging.getLogger("griffe").addHandler(warnings)
    package = griffe.load(
        "sslhs_jax", search_paths=[ROOT], extensions=griffe.load_extensions(Docstrings())
    )
    for public in (package[name] for name in sj.__all__):
        for each in (public, *(a for a in public.members.values() if a.is_public)):
            if each.docstring:
                each.docstring.parse("google", warn_missing_types=False)
    if warnings.buffer:
        sys.exit("\n".join(warning.getMessage() for warning in warnings.buffer))


def in_the_site(path: str) -> str:
    return (PAGES | SOURCES).get(path, path.removeprefix("docs/"))


def with_the_sites_links(page: str) -> str:
    def relinked(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(page), link[1]))
        folder = posixpath.dirname(in_the_site(page)) or "."
        return f"]({posixpath.relpath(in_the_site(target), folder)}"

    text = (ROOT / page).read_text(encoding="utf-8")
    return re.sub(r"\]\((?!http)([\w./-]+\.(?:md|py|txt|png))", relinked, text)


def gather() -> None:
    shutil.rmtree(GATHERED, ignore_errors=True)
    shutil.copytree(ROOT / "docs", GATHERED, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for page in (*PAGES, *(each.relative_to(ROOT).as_posix() for each in ROOT.glob("docs/*/*.md"))):
        (GATHERED / in_the_site(page)).write_text(with_the_sites_links(page), encoding="utf-8")
    (GATHERED / "source").mkdir()
    for source, page in SOURCES.items():
        language = "python" if source.endswith(".py") else "text"
        text = (ROOT / source).read_text(encoding="utf-8")
        (GATHERED / page).write_text(f"# {source}\n\n```{language}\n{text}```\n", encoding="utf-8")


def with_mathml(page: str) -> str:
    """Write formulas as MathML, which browsers draw with no script, and so offline."""

    def as_mathml(formula: re.Match[str]) -> str:
        display = "block" if formula[2] == "[" else "inline"
        return formula[1] + convert(html.unescape(formula[3]), display=display)

    return re.sub(r'(class="arithmatex">)\\([\[(])(.*?)\\[\])]', as_mathml, page, flags=re.S)


if __name__ == "__main__":
    check_docstrings()
    gather()
    subprocess.check_call(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT
    )
    for built in SITE.rglob("*.html"):
        built.write_text(with_mathml(built.read_text(encoding="utf-8")), encoding="utf-8")
