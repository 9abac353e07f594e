"""What differs between donors: the abundance of each cell type, and its state in each modality.

`contrasts` turns a design into regressions that have one row for each donor. `abundance` and `state` test each.
"""
