"""The one door through which a user's code enters."""
