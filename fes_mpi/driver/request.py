"""What a call of `sample` asks for, and the checks that need neither ranks nor a solver call."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fes_mpi.core.errors import InputError
from fes_mpi.driver.reusing.earlier import EarlierCalls
from fes_mpi.mcmc.informed.smoother.members import ROUND_CALLS
from fes_mpi.mcmc.registry import build_method, method_named, refuse_foreign_options
from fes_mpi.mcmc.settings import Settings
from fes_mpi.mcmc.warmup.start import Start, check_hull, start_definition
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space
from fes_mpi.storage.fingerprint import (
    Fingerprint,
    change,
    changed_entries,
    differences,
    fingerprint,
)
from fes_mpi.storage.reader import StoredRun
from fes_mpi.storage.store import existing_run


@dataclass(frozen=True)
class Request:
    """A problem, where to put its run, and how to sample it."""

    problem: Problem
    folder: Path
    settings: Settings
    start: Start
    #: The paths of the option `reuse`, made absolute before a solver can change the directory.
    reuse: tuple[Path, ...] = ()

    @property
    def is_from_prior(self) -> bool:
        """Whether a new run's walkers are draws of the prior."""
        return self.start is None and not self.reuse

    @property
    def fixed_settings(self) -> dict[str, Any]:
        """The options that a resume must repeat."""
        settings = self.settings
        fixed = {
            n: getattr(settings, n) for n, option in Settings.options().items() if option.fixed
        }
        if self.reuse:  # The folders may move.
            fixed["reuse"] = ", ".join(path.name for path in self.reuse)
        return fixed | {"warmup": method_named(settings.method).planned_warmup(settings)}

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """That of the priors, the likelihood and the start."""
        return fingerprint(self.problem.definitions() | {"start": start_definition(self.start)})

    def existing_run(self, *, thorough: bool = False) -> StoredRun | None:
        """The run to resume, if any. One that differs from this request is refused."""
        if self.folder.resolve() in (path.resolve() for path in self.reuse):
            raise InputError(
                f"{self.folder} cannot be both reused and written to. Choose another output folder."
            )
        stored = existing_run(self.folder, thorough=thorough)
        if stored and (changes := dict.fromkeys(self._changes_from(stored))):
            if not stored.is_worth_keeping:
                return None
            way_out = (
                f" With method 'informed', that can start from this one's calls: add --reuse "
                f"{self.folder}, or the option reuse."
            )
            is_reusable = isinstance(self.problem.likelihood, Likelihood) and stored.last
            raise InputError(
                f"{self.folder} holds a run that differs from this one: {'; '.join(changes)}. Undo "
                "that to resume it, or choose another output folder for a new run."
                + way_out
                * bool(is_reusable)
            )
        return stored

    def _changes_from(self, stored: StoredRun) -> Iterator[str]:
        for name, value in self.fixed_settings.items():
            # A run may be older than an option.
            before = stored.settings.get(name, None if name == "reuse" else Settings.default(name))
            if value != before and (name, value) != ("seed", None):
                yield change(name, before, value)
        yield from differences(stored.setup.fingerprint, self.fingerprint)
        if isinstance(self.problem.likelihood, Likelihood):
            yield from changed_entries(stored.likelihood, self.problem.likelihood.definition())

    def check_ensemble(self, space: Space) -> list[str]:
        """Refuse walkers that cannot sample the space, and return warnings about poor ones."""
        refuse_foreign_options(self.settings)
        limit, walkers = self.settings.max_calls, self.settings.walkers
        if self.reuse:
            self._check_reuse()
        elif limit is not None and limit < 2 * walkers:
            raise InputError(
                f"max_calls = {limit} is too few: placing {walkers} walkers takes a call each, and "
                f"so does a move. Allow at least {2 * walkers} calls, or use fewer walkers."
            )
        method = build_method(self.settings, space)
        warnings = method.check()
        if method.stretches and method.needs_hull:
            check_hull(self.start, space, method.most_modes)
        return warnings

    def earlier_calls(self, problem: Problem, stored: StoredRun | None) -> EarlierCalls | None:
        """Read the calls to reuse, on the run's bases, unless a checkpoint has them already."""
        if not self.reuse or (stored and stored.last):
            return None
        earlier, limit = EarlierCalls(self.reuse, problem), self.settings.max_calls
        if limit is not None and limit < (fewest := 2 * len(earlier.lines)):
            raise InputError(
                f"max_calls = {limit} is too few to repeat a call of each source that reuse names. "
                f"Allow at least {fewest}, or name fewer."
            )
        return earlier

    def _check_reuse(self) -> None:
        settings = self.settings
        if not (settings.surrogate and isinstance(self.problem.likelihood, Likelihood)):
            raise InputError(
                "Reused calls train the surrogate, which needs forward with a noise model, and "
                "surrogate = True. Change that, or leave out reuse."
            )
        if self.start is not None:
            raise InputError("With reuse, the earlier calls say where to begin. Leave out start.")
        least = {"max_calls": ROUND_CALLS, "warmup": 2, "warmup_calls": 4 * settings.walkers}
        for name, fewest in least.items():
            if (given := getattr(settings, name)) is not None and given < fewest:
                raise InputError(
                    f"{name} = {given} is too little to check what the reused calls teach. "
                    f"Allow at least {fewest}."
                )
