"""What seesjax raises and warns."""


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the row and the cause."""


class ModelError(ValueError):
    """A model is ill-defined, or lacks something that the request needs."""


class ConvergenceWarning(UserWarning):
    """A fit failed, or its numbers need care. The message says what to try."""
