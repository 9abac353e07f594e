"""Training the heads on a MuData, and predicting for a query's cells and their groups."""
