"""A fit as the user sees it: estimates, diagnostics, tests and counterfactuals."""
