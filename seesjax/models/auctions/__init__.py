"""First-price auctions."""
