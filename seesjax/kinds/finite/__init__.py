"""Models whose unknown is a table over finite states."""
