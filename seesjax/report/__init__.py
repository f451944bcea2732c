"""Tables and plots of plain frames and arrays. Nothing here knows a model or an estimator."""
