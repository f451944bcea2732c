"""First-price auctions."""

__all__: list[str] = []
