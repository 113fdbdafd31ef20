"""The exceptions and warnings that users see."""


class InputError(ValueError):
    """A file, model, option or installation cannot be used. The message says why."""


class InputWarning(UserWarning):
    """A file was read, but something in it deserves a look."""


class BackendError(RuntimeError):
    """A back end gave no usable solution. The node keeps its parent's bound."""
