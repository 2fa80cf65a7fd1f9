"""The errors that a user can mend. Each message names the cause and the mend."""


class InputError(ValueError):
    """A setting, an array or a file cannot be used as given. The message says why."""


class EmptyField(InputError):
    """The frames show no specimen, and so no geometry."""


class NoRoom(InputError):
    """The job does not fit in the memory that is free."""


class DivergenceError(ArithmeticError):
    """The reconstruction ran away to infinite or undefined values."""
