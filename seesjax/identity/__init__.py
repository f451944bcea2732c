"""A model's identity is what it computes: the traces of the calls that seesjax makes into it."""
