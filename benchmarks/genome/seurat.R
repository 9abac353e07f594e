# Label transfer as in Seurat's vignette for RNA and ATAC. Arguments: the folder of the matrices, and "atac" or "adt".
suppressMessages(library(Seurat))
arguments <- commandArgs(trailingOnly = TRUE)

load_cells <- function(name, prefix) {
  counts <- as(Matrix::readMM(file.path(arguments[1], paste0(name, ".mtx"))), "CsparseMatrix")
  dimnames(counts) <- list(paste0("f", seq_len(nrow(counts))), paste0(prefix, seq_len(ncol(counts))))
  counts
}
prepared <- function(counts) ScaleData(NormalizeData(CreateSeuratObject(counts)))

reference <- prepared(load_cells("rna", "r"))
query <- prepared(load_cells("sums", "q"))
other <- load_cells("other", "q")
if (arguments[2] == "atac") {
  other <- other[Matrix::rowSums(other) > 0, ]
  other <- other * (ncol(other) / Matrix::rowSums(other))
  other <- log1p(1e4 * other %*% Matrix::Diagonal(x = 1 / pmax(Matrix::colSums(load_cells("other", "q")), 1)))
  own <- scale(irlba::irlba(other, 30)$v)[, -1] # The first component is depth.
} else {
  logs <- log1p(as.matrix(other))
  own <- prcomp(t(logs) - colMeans(logs), scale. = TRUE, rank. = 18)$x
}
dimnames(own) <- list(colnames(query), paste0("own_", seq_len(ncol(own))))

size <- min(30, nrow(reference) - 1)
anchors <- FindTransferAnchors(reference, query, features = rownames(reference), reduction = "cca", dims = 1:size, npcs = size)
found <- TransferData(
  anchors, readLines(file.path(arguments[1], "labels.txt")),
  weight.reduction = CreateDimReducObject(own, key = "own_", assay = "RNA"), dims = seq_len(ncol(own))
)
writeLines(found$predicted.id, file.path(arguments[1], "found.txt"))
