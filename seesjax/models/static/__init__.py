"""Static models of pricing and entry."""
