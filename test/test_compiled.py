import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import estimation_nodes
from estimation_nodes.compiled import run_in_slices


@pytest.mark.parametrize("threads", [1, 2, 7, 50])
def test_slices_cover_each_index_once(threads):
    visits = np.zeros(20, int)

    def visit(start, stop):
        visits[start:stop] += 1

    run_in_slices(visit, len(visits), threads)
    assert (visits == 1).all()


def test_the_cache_follows_a_kernel_in_another_file(tmp_path):
    package = tmp_path / "estimation_nodes"
    package.mkdir()
    for name in ("__init__.py", "compiled.py"):
        shutil.copy(Path(estimation_nodes.__file__).with_name(name), package)
    head = "from estimation_nodes.compiled import kernel\n"
    (package / "outer.py").write_text(
        f"{head}from estimation_nodes.inner import inner\n@kernel\ndef outer(): return inner()"
    )
    program = (
        "from estimation_nodes import compiled, outer\n"
        "compiled.announce_compiling(print); print(outer.outer())"
    )

    def run_with(value):
        (package / "inner.py").write_text(f"{head}@kernel\ndef inner(): return {value}")
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert run_with(1).startswith("Compiling")
    assert run_with(1) == "1\n"
    assert run_with(2).endswith("\n2\n")
