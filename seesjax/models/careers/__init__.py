"""Careers: a choice among jobs, school and home in each year of a finite life."""
