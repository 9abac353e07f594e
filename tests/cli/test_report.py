import numpy as np
from simulate import gaussian, part

import daif_sc as daif
from daif_sc.cli import report


def test_the_report_tells_what_was_found_and_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "figures", lambda plots: "")
    mdata = gaussian(120)
    mdata.obs = mdata.obs.rename(columns={"y": "<b>y"}).assign(name=mdata.obs_names, constant=1, endless=np.inf)
    daif.tl.integrate(mdata)
    columns = list(mdata.obs.columns)
    report.write_integration(mdata, "daif", [], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f"<th>{name}</th>" in page for name in daif.get.programs(mdata).query("is_reproducible").index)
    assert "<h2>Programs</h2>" in page
    shares, weights, associations = (
        page.split(f"<h2>{heading}</h2>")[1].split("<h2>")[0]
        for heading in ("Variance explained", "Modality weights", "Associations")
    )
    assert f">{daif.tl.variance_explained(mdata).loc['a', 'b']:.2f}<" in shares
    assert "<th>t3</th>" in weights
    assert "<th>&lt;b&gt;y</th>" in associations and "<th>type</th>" in associations
    assert not any(name in associations for name in ("name", "constant", "endless"))
    assert list(mdata.obs.columns) == columns


def test_the_prediction_report_draws_on_the_reference_and_counts_novel_cells(tmp_path, monkeypatch):
    plots = {}
    monkeypatch.setattr(report, "figures", plots.update)
    mdata = gaussian(300)
    reference, query = part(mdata, slice(200)), part(mdata, slice(200, None))
    query["a"].X[:10] *= 6
    daif.tl.integrate(reference)
    daif.tl.project(query, reference)
    report.write_prediction(query, reference, "daif", [], [], tmp_path / "report.html")
    count = query.obs["daif_is_novel"].sum()
    assert count and f"{count} of 100 samples" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (umap,) = plots.values()
    assert umap.keywords["reference"] is reference and umap.args[1] == ["type", "daif_novelty"]
