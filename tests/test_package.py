import ast
import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from simulate import gaussian
from surface import surface

import daif_sc as daif
from daif_sc.cli.parser import parse
from daif_sc.reference.parameters import DEFAULTS


@pytest.mark.slow
def test_integrate_loads_no_heavy_library():
    code = (
        "import sys, daif_sc as d; d.tl.integrate(d.datasets.paper_simulation(100));"
        "print([m for m in ('scanpy', 'sklearn', 'matplotlib', 'muon') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_every_public_parameter_is_documented():
    for module in daif.tl, daif.get, daif.pp, daif.datasets:
        for name in module.__all__:
            function = getattr(module, name)
            assert set(inspect.signature(function).parameters) <= set(inspect.getdoc(function).splitlines()), name


def test_teaseq_like_has_the_stated_shape():
    mdata = daif.datasets.teaseq_like(300)
    assert [adata.n_vars for adata in mdata.mod.values()] == [2000, 20_000, 50]
    np.testing.assert_allclose([mdata[name].X.nnz / 300 for name in ("rna", "atac")], [200, 600], rtol=0.12)
    assert mdata.uns["simulated"]


def test_paper_simulation_follows_its_model():
    for adata in daif.datasets.paper_simulation(400).mod.values():
        u, v = adata.obsm["true_factors"], adata.varm["true_loadings"]
        np.testing.assert_allclose(np.r_[np.mean(u**2, axis=0), np.mean(v**2, axis=0)], 1, atol=0.2)
        assert abs(np.std(adata.X - (u * 5 * np.arange(1, u.shape[1] + 1)) @ v.T / 20) - 1) < 0.01


def test_all_that_was_released_is_still_there():
    now = surface()
    for path in Path(__file__).with_name("fixtures").glob("surface_*.json"):
        for name, released in json.loads(path.read_text(encoding="utf-8")).items():
            without_defaults = {argument.partition("=")[0] for argument in now[name]}
            assert set(released) <= set(now[name]) | without_defaults, name


def test_the_parameters_reach_every_interface():
    flags = vars(parse(["integrate", "in.h5mu", "-o", "out.h5mu"]))
    assert DEFAULTS.keys() <= flags.keys()
    for function in daif.tl.integrate, daif.DAIF, daif.DAIFCox:
        assert DEFAULTS.items() <= {(p.name, p.default) for p in inspect.signature(function).parameters.values()}
    with pytest.raises(TypeError, match=r"integrate\(\) got an unexpected keyword argument 'ranks'"):
        daif.tl.integrate(gaussian(40), ranks=2)


def test_no_generator_is_shared_between_tests():
    for path in Path(__file__).parent.rglob("test_*.py"):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        assignments = [node for node in body if isinstance(node, ast.Assign)]
        targets = [own for node in assignments for target in node.targets for own in ast.walk(target)]
        shared = {own.id for own in targets if isinstance(own, ast.Name) and "rng" in own.id.lower()}
        lines = [line for node in body if isinstance(node, ast.FunctionDef) for line in node.body]
        assert not shared & {own.id for line in lines for own in ast.walk(line) if isinstance(own, ast.Name)}, path


def test_ci_needs_no_real_data_and_a_release_needs_ci(tmp_path):
    root = Path(__file__).parent.parent
    (script := tmp_path / "clone/.ci/run").parent.mkdir(parents=True)
    script.write_bytes((root / ".ci/run").read_bytes())
    (tmp_path / "make").write_text('#!/bin/sh\necho "data=${DAIF_DATA:-none}"\n')
    (tmp_path / "make").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:/usr/bin:/bin", "HOME": str(tmp_path)}
    done = subprocess.run(["bash", script], env=environment, capture_output=True, text=True, check=True)
    assert set(done.stdout.split()) == {"data=none"}
    release = (root / ".github/workflows/release.yaml").read_text(encoding="utf-8")
    assert "check:\n    uses: ./.github/workflows/ci.yaml" in release and "needs: [check, build]" in release
