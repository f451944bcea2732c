"""Estimators. Each turns a model and its data into an `Optimum`, and knows no model by name."""
