"""What a call of `sample` asks for, and the checks that need neither ranks nor a solver call."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fes_mpi.core.errors import InputError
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

    @property
    def fixed_settings(self) -> dict[str, Any]:
        """The options that a resume must repeat."""
        settings = self.settings
        fixed = {
            n: getattr(settings, n) for n, option in Settings.options().items() if option.fixed
        }
        return fixed | {"warmup": method_named(settings.method).planned_warmup(settings)}

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """That of the priors, the likelihood and the start."""
        return fingerprint(self.problem.definitions() | {"start": start_definition(self.start)})

    def existing_run(self, *, thorough: bool = False) -> StoredRun | None:
        """The run to resume, if any. One that differs from this request is refused."""
        stored = existing_run(self.folder, thorough=thorough)
        if stored and (changes := dict.fromkeys(self._changes_from(stored))):
            if not stored.is_worth_keeping:
                return None
            raise InputError(
                f"{self.folder} holds a run that differs from this one: {'; '.join(changes)}. Undo "
                "that to resume it, or choose another output folder for a new run."
            )
        return stored

    def _changes_from(self, stored: StoredRun) -> Iterator[str]:
        for name, value in self.fixed_settings.items():
            # A run may be older than an option.
            before = stored.settings.get(name, Settings.default(name))
            if value != before and (name, value) != ("seed", None):
                yield change(name, before, value)
        yield from differences(stored.setup.fingerprint, self.fingerprint)
        if isinstance(self.problem.likelihood, Likelihood):
            yield from changed_entries(stored.likelihood, self.problem.likelihood.definition())

    def check_ensemble(self, space: Space) -> list[str]:
        """Refuse walkers that cannot sample the space, and return warnings about poor ones."""
        refuse_foreign_options(self.settings)
        limit, walkers = self.settings.max_calls, self.settings.walkers
        if limit is not None and limit < 2 * walkers:
            raise InputError(
                f"max_calls = {limit} is too few: placing {walkers} walkers takes a call each, and "
                f"so does a move. Allow at least {2 * walkers} calls, or use fewer walkers."
            )
        method = build_method(self.settings, space)
        warnings = method.check()
        if method.stretches and method.needs_hull:
            check_hull(self.start, space, method.most_modes)
        return warnings
