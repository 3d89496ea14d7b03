"""Run the examples as a user would, and put what each prints on their page."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..reporting import DOCS, publish

PAGE = DOCS / "start" / "examples.md"


def output_of(example: Path) -> str:
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output([sys.executable, example], cwd=folder, text=True)


def main() -> None:
    text = PAGE.read_text(encoding="utf-8")
    shown = [a for a in sorted(DOCS.parent.glob("examples/*.py")) if f"<!-- {a.stem} -->" in text]
    with ThreadPoolExecutor(2) as pool:
        for example, output in zip(shown, pool.map(output_of, shown), strict=True):
            publish(str(PAGE), example.stem, f"```text\n{output}```")


if __name__ == "__main__":
    main()
