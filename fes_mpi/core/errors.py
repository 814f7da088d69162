"""The package's exceptions. A message names the cause and the remedy."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator
from typing import Self


class FesError(Exception):
    """An error whose message says all that the user needs, with no traceback."""

    #: Every rank raises it, so none is left waiting.
    on_all_ranks = False

    def everywhere(self) -> Self:
        """Mark this error as one that every rank raises."""
        self.on_all_ranks = True
        return self


class InputError(FesError, ValueError):
    """A mistake in an argument, a config or a data file."""


class RunError(FesError, RuntimeError):
    """A run cannot be read or cannot go on."""


class SolverError(FesError):
    """The solver has no answer at these parameters: a counted rejection.

    Parameters
    ----------
    message
        What went wrong. It is shown if the solver fails nearly always.
    cause
        A short label under which the failure is counted.
    """

    def __init__(self, message: str = "the solver has no answer", *, cause: str = "raised") -> None:
        super().__init__(message)
        self.cause = str(cause)


class Interrupted(BaseException):
    """A stop request cut a solver call short; the iteration is dropped, not rejected.

    It is no `Exception`, so that a solver's ``except Exception`` lets it through.
    """


def exited(who: str, error: SystemExit) -> RuntimeError:
    """Return the error for a ``sys.exit`` in a user's code, which must not pass for success.

    Like a bug it is no `FesError`: other ranks may be waiting inside that code, so the job aborts.
    """
    code = "" if error.code is None else repr(error.code)
    return RuntimeError(
        f"{who} called sys.exit({code}), so the job has failed. Remove the call that the traceback "
        "shows. Where a solver has no answer, raise fes_mpi.SolverError; put a script's own work "
        "under `if __name__ == '__main__':`."
    )


@contextlib.contextmanager
def exit_as_error(who: str) -> Iterator[None]:
    """Raise `exited` in place of a `SystemExit`."""
    try:
        yield
    except SystemExit as error:
        raise exited(who, error) from error


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest choice, or lists them all."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {', '.join(map(repr, choices))}."
