"""What marks each cluster: the features of every modality, ranked against the other cells of the same batch."""
