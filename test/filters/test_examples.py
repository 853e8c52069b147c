import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from estimation_nodes import filters

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_draws_a_labelled_plot(script):
    plt.switch_backend("agg")
    plt.close("all")
    runpy.run_path(str(script))
    (figure,) = map(plt.figure, plt.get_fignums())
    plt.close(figure)
    assert figure.axes[-1].get_xlabel()
    for axes in figure.axes:
        assert axes.get_ylabel()
        assert axes.lines
        assert all(np.isfinite(line.get_ydata()).mean() > 0.8 for line in axes.lines)


def test_the_guide_runs_and_names_the_whole_interface():
    guide = (ROOT / "docs/filters.md").read_text()
    for block in re.findall(r"```python\n(.*?)```", guide, re.DOTALL):
        exec(block, {})
    for name in filters.__all__:
        assert getattr(filters, name).__doc__
        assert f"`{name}`" in guide


def test_importing_a_kernel_loads_none_of_the_library():
    code = "import sys, estimation_nodes.filters.kernels.kalman; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.signal", "estimation_nodes.filters.models"} & set(loaded)
