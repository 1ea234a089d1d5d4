"""Every error that allpole raises on purpose, and its warning."""


class AllpoleError(Exception):
    """The root of allpole's errors."""


class ArgumentError(AllpoleError, ValueError):
    """An argument has the wrong shape, value or device."""


class ArgumentTypeError(AllpoleError, TypeError):
    """An argument has the wrong type."""


class NotWholeError(ArgumentError, ArgumentTypeError):
    """A count is no whole number, which callers may catch as a wrong value or a wrong type."""


class FileError(AllpoleError, ValueError):
    """A file cannot be read or written, or does not hold what it should."""


class UnavailableError(AllpoleError, ImportError):
    """A backend, or a package that a feature needs, cannot be used here."""


class AllpoleWarning(UserWarning):
    """A call or a file is legal, but probably not what was meant, or a part of it was left out."""
