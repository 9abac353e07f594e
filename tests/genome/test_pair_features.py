import gzip

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData
from simulate import multiome

import daif_sc as daif
from daif_sc.genome import annotation

GENES = pd.DataFrame(
    {
        "gene": ["Aa", "B;b", "Par", "Par"],
        "gene_id": ["ENSG01", "ENSG02", "ENSG03", "ENSG03"],
        "chrom": ["chr1", "chr1", "chrX", "chrY"],
        "start": [10_001, 50_001, 1001, 1001],
        "end": [20_000, 60_000, 2000, 2000],
        "strand": ["+", "-", "+", "+"],
    }
)
PEAKS = [("1", 8500, 9000), ("1", 8500, 9001), ("1", 15_000, 15_500), ("1", 60_300, 60_800), ("Y", 2100, 2200)]
EXPECTED = [("Aa", 1, 999), ("Aa", 2, 0), ("B;b", 3, 300), ("Par", 4, 100)]


def named(**features):
    return MuData({k: AnnData(np.ones((2, len(v)), "f"), var=pd.DataFrame(index=v)) for k, v in features.items()})


def data(form="chr{}:{}-{}", genes=("Aa", "B;b", "Par")):
    return named(rna=list(genes), atac=[form.format(*peak) for peak in PEAKS])


def found(mdata, genes):
    pairs = daif.pp.pair_features(mdata, genes, 1000)
    assert list(pairs.columns) == ["rna", "atac", "distance"]
    symbols = dict(zip(mdata["rna"].var_names, ["Aa", "B;b", "Par"], strict=True))
    places = mdata["atac"].var_names.get_indexer(pairs["atac"])
    return list(zip(pairs["rna"].map(symbols), places, pairs["distance"], strict=True))


def lines(form):
    rows = GENES.assign(
        zero=GENES["start"] - 1, middle=GENES["start"] + 500, escaped=GENES["gene"].str.replace(";", "%3B")
    )
    return "".join(form.format(**row).replace("|", "\t") + "\n" for row in rows.to_dict("records"))


FILES = {
    "gencode.gtf": "##provider: x\n"
    + lines(
        '{chrom}|s|gene|{start}|{end}|.|{strand}|.|gene_id "{gene_id}.7"; note "a; gene_name #x"; gene_name "{gene}";\n'
        '{chrom}|s|exon|1|9999999|.|{strand}|.|gene_id "{gene_id}.7"; gene_name "{gene}";'
    ),
    "exons.gtf": lines(
        '{chrom}|s|exon|{start}|{middle}|.|{strand}|.|gene_id "{gene}";\n'
        '{chrom}|s|exon|{middle}|{end}|.|{strand}|.|gene_id "{gene}";'
    ),
    "ensembl.gff3": "##gff-version 3\n1\ts\tchromosome\t1\t9999999\t.\t.\t.\tID=chromosome:1\n"
    + lines("{chrom}|s|ncRNA_gene|{start}|{end}|.|{strand}|.|ID=gene:{gene_id};Name={escaped}\n###").replace("chr", "")
    + "##FASTA\n>1\nACGT\n",
    "transcripts.gff": lines("{chrom}|s|mRNA|{start}|{end}|.|{strand}|.|ID=t;Parent={gene_id};gene={escaped}"),
    "four.bed": 'browser hide all\ntrack name="my genes"\n' + lines("{chrom}|{zero}|{end}|{gene}"),
    "twelve.bed": lines("{chrom}|{zero}|{end}|{gene}|0|{strand}|1|2|0|1|5,|0,"),
    "table.tsv": GENES.to_csv(sep="\t", index=False),
    "biomart.csv": "Gene name,Chromosome/scaffold name,Gene start (bp),Gene end (bp)\n"
    + lines('{gene},{chrom},"{start:,}","{end:,}"').replace("chr", "Chr"),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("is_packed", [False, True])
def test_every_form_of_annotation_gives_the_same_pairs(tmp_path, name, is_packed):
    text = FILES[name].encode()
    path = tmp_path / (name + ".gz" * is_packed)
    path.write_bytes(gzip.compress(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n")) if is_packed else text)
    assert found(data(), path) == EXPECTED


@pytest.mark.parametrize("form", ["{}:{}-{}", "chr{}-{}-{}", "Chr{}_{}_{}", "GRCh38-chr{}:{}-{}", "chr{}:{}-{}:+"])
def test_every_form_of_peak_is_read(form):
    assert found(data(form), GENES) == EXPECTED


def test_scaffolds_may_hold_the_separators():
    scaffolds = {"chr1": "HSCHR6-1_2_CTG1", "chrY": "chrUn_KI270_1.1"}
    peaks = [f"{scaffolds['chr' + chrom]}_{start}_{end}" for chrom, start, end in PEAKS]
    assert found(named(rna=["Aa", "B;b", "Par"], atac=peaks), GENES.replace(scaffolds)) == EXPECTED


@pytest.mark.filterwarnings("error:.*concatenation with empty entries")
def test_genes_are_found_by_id_by_index_and_in_var():
    assert found(data(genes=["ENSG01.2", "ENSG02", "ENSG03"]), GENES) == EXPECTED
    assert found(data(), GENES.drop(columns="gene_id").set_index("gene").rename_axis(None)) == EXPECTED
    mdata = data(genes=["old", "older", "Aa"])
    mdata["rna"].var["gene_ids"] = GENES["gene_id"][:3].to_numpy()
    assert found(mdata, GENES) == EXPECTED
    mdata["rna"].var["interval"] = ["chr1:10000-20000", "chr1:50000-60000", "NA"]
    assert found(mdata, None) == EXPECTED[:3]


@pytest.mark.parametrize(
    ("genes", "cause"),
    [
        (GENES.assign(gene=GENES["gene"].str.upper()), "another species"),
        (GENES.assign(chrom="NC_000001.11"), "None of these names match"),
        (GENES.assign(start=10**7, end=10**8), "genome build"),
        (GENES.drop(columns="end"), r"lacks the columns \['end'\]"),
        (GENES.assign(start=[1, 2.5, 3, 4]), "row 1: the start '2.5' is not a position"),
        (GENES.assign(end=1), "end lies before the start"),
        (None, "does not say where its genes lie"),
        (3, "must be a path"),
        ("absent.gtf", "no such file"),
    ],
)
def test_a_wrong_annotation_is_refused_with_its_cause(genes, cause):
    with pytest.raises(daif.InputError, match=cause) as caught:
        daif.pp.pair_features(data(), genes)
    assert caught.value.argument in ("genes", "mdata")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("cut.gtf", FILES["gencode.gtf"].encode() + b"chr1\ts\tgene\t5", "line 10 lacks field 9"),
        ("word.gtf", FILES["gencode.gtf"].replace("50001", "x", 1).encode(), "line 4: the start 'x'"),
        ("cut.gtf.gz", gzip.compress(FILES["gencode.gtf"].encode())[:-20], "incomplete gzip"),
        ("noise.gtf", np.random.default_rng(0).bytes(50_000), "damaged"),
        ("empty.gtf", b"", "no record of a gene"),
        ("three.bed", b"chr1\t1\t5\n", "lists no genes"),
        ("line.gtf.gz", gzip.compress(b"a" * 3_000_000), "limit for an annotation"),
        ("lines.gtf.gz", gzip.compress(b"\n" * 2000), "more than 1,000 lines"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_or_huge_file_is_refused(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.setattr(annotation, "_LIMITS", annotation._LIMITS._replace(lines=1000))
    (tmp_path / name).write_bytes(content)
    with pytest.raises(daif.InputError, match=cause):
        daif.pp.pair_features(data(), tmp_path / name)


@pytest.mark.filterwarnings("error::UserWarning")
def test_another_build_shows_in_the_promoters():
    rng = np.random.default_rng(0)
    starts = np.sort(rng.integers(10**5, 10**8, 3000))
    genes = pd.DataFrame({"gene": [f"g{j}" for j in range(3000)], "chrom": "1", "start": starts, "end": starts + 9000})
    places = np.unique(np.r_[starts[::2], rng.integers(10**5, 10**8, 6000)])
    mdata = named(rna=list(genes["gene"]), atac=[f"chr1:{place}-{place + 500}" for place in places])
    daif.pp.pair_features(mdata, genes)
    with pytest.warns(UserWarning, match="another genome build"):
        daif.pp.pair_features(mdata, genes.assign(start=starts + 70_000, end=starts + 79_000))


def test_antibodies_are_paired_by_name_and_alias():
    wanted = {
        "CD20_TotalSeqB": ["MS4A1"],
        "prot:CD4": ["CD4"],
        "cd4.1": ["CD4"],
        "CD41": ["ITGA2B"],
        "Hu.CD3_UCHT1": ["CD3D", "CD3E"],
        "PD1 (CD279)": ["PDCD1"],
        "HLA.DR": ["HLA-DRA"],
        "anti-mouse NK-1.1": ["Klrb1c"],
    }
    genes = ["MS4A1", "CD4", "ITGA2B", "CD3D", "CD3E", "PDCD1", "HLA-DRA", "Klrb1c", "IGHG1"]
    mdata = named(adt=[*wanted, "IgG1_control", "CD999"], rna=genes, hto=["tag1"], atac=["chr1:1-500"])
    assert daif.pp.pair_features(mdata).groupby("adt")["rna"].agg(list).to_dict() == wanted
    with pytest.raises(daif.InputError, match="is named for a gene"):
        daif.pp.pair_features(named(rna=["ENSG01"], adt=["CD4"]))
    with pytest.raises(daif.InputError, match="between two modalities"):
        daif.pp.pair_features(named(a=["x"], b=["y"], c=["z"]))


def test_pairs_are_those_of_a_plain_loop():
    mdata, genes = multiome(20)
    places = mdata["atac"].var_names.str.extract(r"(.*):(\d+)-(\d+)").astype({1: int, 2: int})
    expected = {
        (gene.gene, peak)
        for gene in genes.itertuples()
        for peak, (chrom, start, end) in zip(mdata["atac"].var_names, places.to_numpy(), strict=True)
        if chrom == gene.chrom and max(gene.start - 1 - end, start - gene.end) < 930_000
    }
    pairs = daif.pp.pair_features(mdata, genes, 930_000)
    assert set(zip(pairs["rna"], pairs["atac"], strict=True)) == expected and len(pairs) == len(expected)
