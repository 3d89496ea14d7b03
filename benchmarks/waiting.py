"""Measure the wait for an answer, in new processes, in float32, with no persistent cache."""

import json
import os
import subprocess
import sys
from pathlib import Path

from . import calls
from .reporting import figure, machine, publish, seconds, table

ROOT = Path(__file__).parent.parent
README = "The README's example, whole process"


def python(library: Path, *arguments: str) -> list[str]:
    """Return the command that runs Python with the `sslhs_jax` that lies in this folder."""
    unset = [word for name in os.environ if name.startswith("JAX_") for word in ("-u", name)]
    path = os.pathsep.join(map(str, (library, ROOT)))
    return ["env", *unset, f"PYTHONPATH={path}", sys.executable, "-P", *arguments]


def time_call(library: Path, name: str) -> list[float]:
    """Return the seconds of the first call, and of a warm one."""
    return json.loads(subprocess.check_output(python(library, calls.__file__, name)))


def time_example(library: Path, readme: Path) -> float:
    example = readme.read_text(encoding="utf-8").split("```python")[1].split("```")[0]
    return seconds(lambda: subprocess.check_output(python(library, "-c", example)))


def main() -> None:
    rows = [[name, *map(figure, time_call(ROOT, name))] for name in calls.CALLS]
    rows.append([README, figure(time_example(ROOT, ROOT / "README.md")), ""])
    text = table(["seconds", "first", "warm"], rows)
    publish("speed.md", "waiting", f"{text}\n\n{machine('float32')}")


if __name__ == "__main__":
    main()
