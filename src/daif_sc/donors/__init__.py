"""What differs between donors: the abundance of each cell type, and its state in each modality.

`columns`, `covariates` and `design` read a study from obs. `samples` and `sums` add up each donor's cells, which
`pooling` makes a MuData of. `contrasts` turns a design into regressions that have one row for each donor, and
`abundance` and `state` test each.
"""
