# Seurat's weighted nearest neighbours. The argument is a folder with each modality's components in a .csv file.
suppressMessages(library(Seurat))
folder <- commandArgs(trailingOnly = TRUE)[1]
scores <- lapply(Sys.glob(file.path(folder, "*.csv")), function(path) as.matrix(read.csv(path, header = FALSE)))
cells <- paste0("c", seq_len(nrow(scores[[1]])))

# The neighbours depend on the components alone, but Seurat wants an assay to hang them on.
placeholder <- Matrix::Matrix(1, 2, length(cells), sparse = TRUE, dimnames = list(c("a", "b"), cells))
object <- CreateSeuratObject(placeholder)
reductions <- paste0("modality", letters[seq_along(scores)])
for (m in seq_along(scores)) {
  dimnames(scores[[m]]) <- list(cells, paste0(reductions[m], "_", seq_len(ncol(scores[[m]]))))
  object[[reductions[m]]] <- CreateDimReducObject(scores[[m]], key = paste0(reductions[m], "_"), assay = "RNA")
}
object <- FindMultiModalNeighbors(
  object, as.list(reductions), lapply(scores, function(x) seq_len(ncol(x))), modality.weight.name = paste0(reductions, ".w")
)
write.table(Indices(object[["weighted.nn"]]) - 1, file.path(folder, "found.txt"), row.names = FALSE, col.names = FALSE)
