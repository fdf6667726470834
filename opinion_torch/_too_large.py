"""The one refusal that a program may want to catch and go on from."""

from ._messages import InputError


class RunTooLargeError(InputError):
    """A run would pass a limit on its steps or its work, as when a sampler proposes a huge or infinite rate.

    It is a `ValueError`.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
