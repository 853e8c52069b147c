"""Coverage-guided fuzzing of one parser: `python test/support/fuzz.py NAME [libFuzzer flags]`.

It needs `pip install atheris`. The names are those of `parsers.PARSERS`.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

ROOT = Path(__file__).resolve().parents[2]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "estimation_nodes").rglob("*.py")
]
# Only the parsers: numba cannot compile instrumented kernels. atheris includes whole packages only.
PARSING = ("estimation_nodes.formats", "estimation_nodes.settings")
OTHERS = [name for name in MODULES if not name.startswith(PARSING)]

with atheris.instrument_imports(include=["estimation_nodes"], exclude=OTHERS):
    from parsers import PARSERS

    from estimation_nodes.errors import EstimationError

with tempfile.TemporaryDirectory() as name:
    path, read = PARSERS[sys.argv[1]](Path(name))
    (corpus := Path(name, "corpus")).mkdir()
    (corpus / "seed").write_bytes(path.read_bytes())

    def read_once(data):
        path.write_bytes(data)
        with contextlib.suppress(EstimationError):
            read(path)

    atheris.Setup([sys.argv[0], str(corpus), *sys.argv[2:]], read_once)
    atheris.Fuzz()
