"""A gallery of short models, written from the manual with no hints to the solver."""
