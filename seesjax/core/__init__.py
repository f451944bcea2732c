"""The vocabulary that every layer shares: models, parameters, statuses and solutions."""
