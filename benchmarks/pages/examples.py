"""Run the examples as a user would, and put what each prints on the page that shows it."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..reporting import DOCS, publish

PAGES = (DOCS.parent / "README.md", DOCS / "start" / "examples.md")


def output_of(example: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output([sys.executable, example], cwd=folder, text=True)


def main() -> None:
    page_of = {
        example: page
        for page in PAGES
        for example in sorted(DOCS.parent.glob("examples/*.py"))
        if f"<!-- {example.stem} -->" in page.read_text(encoding="utf-8")
    }
    with ThreadPoolExecutor(2) as pool:
        for example, output in zip(page_of, pool.map(output_of, page_of), strict=True):
            publish(str(page_of[example]), example.stem, f"```text\n{output}```")


if __name__ == "__main__":
    main()
