"""`python -m benchmarks [GROUP...]`: print each figure beside its peer's and its goal.

A group is a folder here. Each of its modules with a function `rows` is one part of it, and
`GROUP.MODULE` runs that part alone.
"""

import importlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row

HERE = Path(__file__).parent


def parts(selected: list[str]) -> list[str]:
    every = [
        f"{path.parent.name}.{path.stem}"
        for path in sorted(HERE.glob("*/*.py"))
        if "\ndef rows(" in path.read_text()
    ]
    groups = sorted({part.split(".")[0] for part in every})
    if unknown := set(selected) - {*every, *groups}:
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. The groups are {', '.join(groups)}.")
    return [part for part in every if not selected or {part, part.split(".")[0]} & set(selected)]


def measure(part: str) -> Iterator[Row]:
    try:
        yield from importlib.import_module(f"benchmarks.{part}").rows()
    except Exception as error:
        traceback.print_exc()
        yield Row(part, f"failed: {type(error).__name__}", goal="runs", met=False)


def main() -> None:
    verdicts = []
    for part in parts(sys.argv[1:]):
        print(f"\n### {part}\n\n| what | ours | peer | goal | met |\n|---|---|---|---|---|")
        for row in measure(part):
            verdict = "" if row.met is None else "yes" if row.met else "NO"
            print(f"| {row.what} | {row.ours} | {row.peer} | {row.goal} | {verdict} |", flush=True)
            if row.met is not None:
                verdicts.append(bool(row.met))
    print(f"\n{sum(verdicts)} of {len(verdicts)} goals met")


if __name__ == "__main__":
    main()
