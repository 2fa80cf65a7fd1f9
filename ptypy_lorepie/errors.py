"""The errors that a user can mend. Each message names the cause and the mend."""


class InputError(ValueError):
    """A setting, an array or a file cannot be used as given. The message says why."""


class DivergenceError(ArithmeticError):
    """The reconstruction ran away to infinite or undefined values."""
