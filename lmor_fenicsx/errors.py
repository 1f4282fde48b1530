"""The errors and warnings that the library raises on purpose."""


class LmorError(Exception):
    """Base of every deliberate error. Collective calls raise it on all ranks together."""


class LmorWarning(UserWarning):
    """A result was delivered, but with a reservation that the message states."""
