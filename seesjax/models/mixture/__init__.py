"""Hidden types."""

__all__: list[str] = []
