"""Estimation as pure functions of arrays, and the escalation from one attempt to the next."""
