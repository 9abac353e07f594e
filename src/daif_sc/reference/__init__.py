"""A MuData as a reference: its parameters, its fit, mapping a query onto it, and imputing from it."""
