import pickle

import numpy as np
import pytest
from simulate import gaussian

import daif_sc as daif
from daif_sc.cli import main


@pytest.mark.parametrize(
    ("call", "kind", "argument"),
    [
        (lambda m: daif.tl.integrate(m, rank=0), ValueError, "rank"),
        (lambda m: daif.tl.integrate(m, layer="counts"), ValueError, "layer"),
        (lambda m: daif.tl.integrate(m, mask_var=3), TypeError, "mask_var"),
        (lambda m: daif.tl.integrate(m, batch_key="donor"), ValueError, "batch_key"),
        (lambda m: daif.tl.integrate(m["a"]), TypeError, "mdata"),
        (lambda m: daif.tl.integrate(m[:4]), ValueError, "mdata"),
        (lambda m: daif.tl.project(m, m), ValueError, "key"),
        (lambda m: daif.DAIFRegressor().fit(m, np.zeros(3)), ValueError, "y"),
        (lambda m: daif.DAIFRegressor().fit(m, np.zeros(40)), ValueError, "y"),
    ],
)
def test_an_input_error_names_its_argument(call, kind, argument):
    with pytest.raises(daif.InputError) as caught:
        call(gaussian(40))
    assert isinstance(caught.value, kind)
    assert pickle.loads(pickle.dumps(caught.value)).argument == argument


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="rank 15 was asked for") as caught:
        daif.tl.integrate(gaussian(40), rank=15)
    assert {warning.filename for warning in caught if "was asked for" in str(warning.message)} == {__file__}


@pytest.fixture
def command(tmp_path):
    gaussian(40).write(tmp_path / "in.h5mu")
    return ["integrate", str(tmp_path / "in.h5mu"), "-o", str(tmp_path / "out.h5mu")]


def test_the_command_names_flags_and_leaves_the_users_own_words(command, capsys):
    assert main([*command, "--layer", "`rank`"]) == 1
    assert "no layer '`rank`'; it has []. Give the layer by modality; --layer a=X reads" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [ValueError, TypeError])
def test_a_bug_is_not_reported_as_the_users_mistake(command, capsys, monkeypatch, kind):
    def broken(*_):
        raise kind("shapes differ")

    monkeypatch.setattr("daif_sc.core.model.fit", broken)
    assert main(command) == 70
    text = capsys.readouterr().err
    assert "Traceback" in text
    assert "internal error" in text
