"""What an import assumed, and what it cannot do."""

from collections.abc import Collection, Iterable, Mapping

from fes_mpi.core.errors import InputError, did_you_mean

_NAMES_SHOWN = 4


class Findings:
    """Gathers all refusals, so that the user learns of them at once.

    Parameters
    ----------
    ignore
        The unsupported features that the user has agreed to leave out.
    """

    def __init__(self, ignore: Collection[str]) -> None:
        self.assumptions: list[str] = []
        self._ignore = {name.lower() for name in ignore}
        self._features: dict[str, None] = {}
        self._refusals: list[str] = []

    def assume(self, text: str) -> None:
        """Note something that the control file does not settle."""
        self.assumptions.append(text)

    def refuse(self, text: str) -> None:
        """Note a fault that only a change of the case can mend."""
        self._refusals.append(text)

    def unsupported(self, feature: str, text: str) -> None:
        """Refuse a feature, unless the user leaves it out by this name."""
        if not self.leaves_out(feature, text):
            self.refuse(f"{text} To go on without it, add --ignore {feature}.")

    def leaves_out(self, feature: str, text: str) -> bool:
        """Tell whether the user leaves out a feature that the case has."""
        self._features[feature] = None
        if feature in self._ignore:
            self.assume(f"Left out, as asked with --ignore {feature}: {text}")
        return feature in self._ignore

    def refuse_each(self, kind: str, faults: Mapping[str, Collection[str]]) -> bool:
        """Refuse the names under each complaint, and tell whether there are any."""
        for complaint, names in faults.items():
            if names:
                self.refuse(f"The {kind} {some(names)} {complaint}.")
        return any(faults.values())

    def stop_if_refused(self, case: object) -> None:
        """Raise `InputError` if anything was refused."""
        if self._refusals:
            raise InputError("\n- ".join([f"{case} cannot be imported:", *self._refusals]))

    def check_ignored(self) -> None:
        """Refuse to ignore what the case does not have, which may be a misspelling."""
        for name in sorted(self._ignore - self._features.keys()):
            hint = did_you_mean(name, self._features) if self._features else "Leave it out."
            self.refuse(f"--ignore {name} names nothing that is refused. {hint}")


def some(names: Iterable[str]) -> str:
    """Return the first few names, and how many more there are."""
    names = list(dict.fromkeys(names))
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
