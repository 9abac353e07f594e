import subprocess
import sys

import mudata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.io import mmwrite

from daif_sc.cli.output import write_h5mu
from daif_sc.io.columns import find_column
from daif_sc.readers.hdf5 import closing
from daif_sc.readers.inputs import Input, read_inputs
from daif_sc.readers.runs import find_matrices
from daif_sc.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNTS = np.arange(6).reshape(2, 3)
PEAKS = ["chr1:10-20", "chr1:30-40", "chrUn_KI1:5-9"]
LISTS = {
    "genes.tsv": "E1\tA\nE2\tB\nE3\tC\n",
    "peaks.bed": "chr1\t10\t20\nchr1\t30\t40\nchrUn_KI1\t5\t9\n",
    "features.tsv": "E1\tA\tGene Expression\tchr1\t1\t2\n"
    + "".join(f"{peak}\t{peak}\tPeaks\tchr1\t1\t2\n" for peak in PEAKS[:2]),
}
VERSION_1 = (
    "peak\tgene\tdistance\tpeak_type\nchr1_10_20\tA;NA\t0;-70\tpromoter;distal\nchr1_30_40\t\t\tintergenic\n"
    "chrUn_KI1_5_9\tB\t12\tdistal\n"
)
VERSION_2 = (
    "chrom\tstart\tend\tgene\tdistance\tpeak_type\nchr1\t10\t20\tE1\t0\tpromoter\nchr1\t30\t40\t\t\tintergenic\n"
)


def write(folder, listing="genes.tsv", cells=("AA-1", "AC-1"), counts=COUNTS):
    folder.mkdir(parents=True)
    mmwrite(folder / "matrix.mtx", sp.coo_matrix(counts.T))
    (folder / "barcodes.tsv").write_text("".join(f"{cell}\n" for cell in cells))
    (folder / listing).write_text(LISTS[listing])


def read(path):
    """As it is after writing."""
    with closing(read_inputs([Input(None, path)])) as mdata:
        write_h5mu(mdata, path / "out.h5mu")
    return mudata.read_h5mu(path / "out.h5mu")


@pytest.mark.parametrize(
    ("place", "listing", "modality"),
    [
        ("outs/filtered_feature_bc_matrix", "genes.tsv", "rna"),
        ("outs/count/filtered_feature_bc_matrix", "genes.tsv", "rna"),
        ("outs/filtered_peak_bc_matrix", "peaks.bed", "atac"),
        ("outs/filtered_gene_bc_matrices/GRCh38", "genes.tsv", "rna"),
        ("outs/filtered_gene_bc_matrices_mex/mm10", "genes.tsv", "rna"),
        ("outs/per_sample_outs/s/count/sample_feature_bc_matrix", "genes.tsv", "rna"),
        ("outs/per_sample_outs/s/count/sample_filtered_feature_bc_matrix", "genes.tsv", "rna"),
        ("outs/per_sample_outs/s/sample_filtered_feature_bc_matrix", "genes.tsv", "rna"),
    ],
)
def test_every_folder_above_a_filtered_matrix_leads_to_it(tmp_path, place, listing, modality):
    write(tmp_path / place, listing)
    for other in "raw_feature_bc_matrix", "filtered_tf_bc_matrix", "multi/count/raw_feature_bc_matrix":
        write(tmp_path / "outs" / other, counts=COUNTS + 1)
    parts = place.split("/")
    for depth in range(len(parts) + 1):
        assert find_matrices(tmp_path.joinpath(*parts[:depth])).popitem()[1] == tmp_path / place
    np.testing.assert_array_equal(read(tmp_path)[modality].X.toarray(), COUNTS)


def test_the_h5_file_serves_where_the_folder_was_not_kept(tmp_path):
    (tmp_path / "outs").mkdir()
    (file := tmp_path / "outs/filtered_peak_bc_matrix.h5").touch()
    assert Input(None, tmp_path).files == [file]


def test_the_samples_of_a_multi_run_are_joined(tmp_path):
    for name, cells, counts in ("b", ["G-1", "T-1"], COUNTS + 9), ("a", ["A-1", "C-1"], COUNTS), ("c", [], COUNTS[:0]):
        write(
            tmp_path / f"outs/per_sample_outs/{name}/count/sample_filtered_feature_bc_matrix",
            "genes.tsv",
            cells,
            counts,
        )
    mdata = read(tmp_path)
    assert find_column(mdata, "sample").to_dict() == {"A-1": "a", "C-1": "a", "G-1": "b", "T-1": "b"}
    np.testing.assert_array_equal(mdata["rna"].X.toarray(), np.vstack([COUNTS, COUNTS + 9]))


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ({"raw_feature_bc_matrix": "genes.tsv"}, "no filtered matrix.*empty droplets"),
        ({f"filtered_gene_bc_matrices/{name}": "genes.tsv" for name in ("hg19", "mm10")}, "genomes 'hg19', 'mm10'"),
        ({f"per_sample_outs/{name}": "genes.tsv" for name in "ab"}, "'AA-1', 'AC-1' recur"),
        ({"per_sample_outs/a": "genes.tsv", "per_sample_outs/b": "features.tsv"}, "different features"),
    ],
)
def test_a_run_without_one_clear_matrix_is_refused(tmp_path, places, message):
    for place, listing in places.items():
        write(tmp_path / "outs" / place, listing)
    with pytest.raises(InputError, match=message):
        read(tmp_path)


def test_the_positions_of_genes_are_kept(tmp_path):
    folder = tmp_path / "arc"
    folder.mkdir()
    rows = ["E1\tA\tGene Expression\tchr1\t10\t11", "E2\tMT-B\tGene Expression\t\t-1\t-1", "p\tp\tPeaks\tchr1\t1\t9"]
    (folder / "features.tsv").write_text("\n".join(rows))
    (folder / "barcodes.tsv").write_text("AA-1\n")
    (folder / "matrix.mtx").write_text("%%MatrixMarket matrix coordinate integer general\n3 1 1\n1 1 2\n")
    assert read(folder)["rna"].var["interval"].tolist() == ["chr1:10-11", "NA"]


def test_an_atac_run_is_ready_for_muon(tmp_path):
    from muon import atac as ac

    write(tmp_path / "outs/filtered_peak_bc_matrix", "peaks.bed")
    (annotation := tmp_path / "outs/peak_annotation.tsv").write_text(VERSION_1)
    (fragments := tmp_path / "outs/fragments.tsv.gz").touch()
    atac = read(tmp_path)["atac"]
    table = atac.uns["atac"]["peak_annotation"]
    assert list(zip(table.index, table["peak"], table["distance"].tolist(), table["peak_type"], strict=True)) == [
        ("A", PEAKS[0], 0, "promoter"),
        ("NA", PEAKS[0], -70, "distal"),
        ("", PEAKS[1], pd.NA, "intergenic"),
        ("B", PEAKS[2], 12, "distal"),
    ]
    files = atac.uns.pop("files")
    ac.tl.locate_file(atac, "fragments", str(fragments.resolve()))
    assert files == atac.uns["files"]
    assert {annotation, fragments} < set(Input(None, tmp_path).files)


def test_a_multiome_annotation_gets_the_names_of_its_genes(tmp_path):
    write(tmp_path / "pbmc_filtered_feature_bc_matrix", "features.tsv")
    (tmp_path / "pbmc_atac_peak_annotation.tsv").write_text(VERSION_2)
    (tmp_path / "other_atac_fragments.tsv.gz").touch()
    uns = read(tmp_path / "pbmc_filtered_feature_bc_matrix")["atac"].uns
    assert uns["atac"]["peak_annotation"]["peak"].to_dict() == {"A": PEAKS[0], "": PEAKS[1]}
    assert "files" not in uns


@pytest.mark.parametrize(
    "content", ["", "a\tb\n1\t2\n", VERSION_1.replace("0;-70", "0"), VERSION_2.replace("chr1", "chr2"), "\x1f\x8b"]
)
def test_a_damaged_annotation_does_not_cost_the_run(tmp_path, content):
    write(tmp_path / "filtered_peak_bc_matrix", "peaks.bed")
    (tmp_path / "peak_annotation.tsv").write_bytes(content.encode("latin-1"))
    with pytest.warns(UserWarning, match="Left out the peak annotation"):
        atac = read(tmp_path)["atac"]
    assert list(atac.var_names) == PEAKS
    assert not atac.uns


@pytest.mark.slow
def test_muon_is_imported_only_for_an_annotation(tmp_path):
    write(tmp_path / "filtered_peak_bc_matrix", "peaks.bed")
    (tmp_path / "fragments.tsv.gz").touch()
    code = (
        "import sys, pathlib; from daif_sc.readers.cellranger import read_run; "
        "print(*read_run(pathlib.Path(sys.argv[1]))['atac'].uns, 'muon' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).split() == ["files", "False"]


@pytest.mark.parametrize("samples", ["a", "ab"])
def test_a_matrix_of_all_samples_does_not_hide_their_names(tmp_path, samples):
    write(tmp_path / "outs/filtered_feature_bc_matrix")
    for name in samples:
        write(tmp_path / f"outs/per_sample_outs/{name}/sample_filtered_feature_bc_matrix", cells=[f"{name}-1", name])
    assert "".join(find_column(read(tmp_path), "sample")[::2]) == samples


@pytest.mark.parametrize(
    ("place", "sheet", "heading"),
    [
        ("count/filtered_feature_bc_matrix", "aggregation.csv", "sample_id"),
        ("filtered_feature_bc_matrix", "aggr.csv", "library_id"),
        ("filtered_gene_bc_matrices_mex/mm10", "aggregation_csv.csv", "library_id"),
    ],
)
def test_the_samples_of_an_aggr_run_are_named(tmp_path, place, sheet, heading):
    write(tmp_path / "outs" / place, cells=["AA-2", "AA-1"])
    (tmp_path / "outs" / sheet).write_text(f"{heading},molecule_h5\n1.1,a.h5\n1.10,b.h5\n")
    assert find_column(read(tmp_path), "sample").to_dict() == {"AA-2": "1.10", "AA-1": "1.1"}
    (tmp_path / "outs" / sheet).write_text(f"{heading},molecule_h5\n1.1,a.h5\n")
    with pytest.warns(UserWarning, match="no column 'sample'"):
        assert find_column(read(tmp_path), "sample") is None
