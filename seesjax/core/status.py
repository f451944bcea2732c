from seesjax.status import Status

__all__ = ["Status"]
