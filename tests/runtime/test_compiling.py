import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import daif_sc as daif


@pytest.mark.slow
def test_an_install_without_a_writable_folder(tmp_path):
    """Files stand where the caches would go, since permissions do not bind root."""
    package = shutil.copytree(Path(daif.__file__).parent, tmp_path / "daif_sc", ignore=lambda *_: ["__pycache__"])
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    env = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp"), "PYTHONPATH": str(tmp_path)}
    code = "import daif_sc as d; print(d.__file__, d.tl.integrate(d.datasets.paper_simulation(100), copy=True).n_obs)"
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, check=True)
    assert done.stdout.split() == [str(package / "__init__.py"), "100"]
    assert not any((tmp_path / "tmp").iterdir())
