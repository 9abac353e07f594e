"""What differs between donors: the abundance of each cell type, and its state in each modality.

`columns`, `covariates` and `design` read a study from obs. `samples` and `sums` add up each donor's cells, which
`pooling` makes a MuData of, and which `profiles` tests for the `tables`. `associations` tests factors and programs.
"""
