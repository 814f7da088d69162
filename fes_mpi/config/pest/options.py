"""The options of PEST++: which bear on the posterior, and which only on its own algorithms."""

from fes_mpi.config.pest.control_file import ControlFile
from fes_mpi.config.pest.findings import Findings, some
from fes_mpi.core.errors import InputError
from fes_mpi.formats.numbers import parse_number

#: Those that are followed, each with its other names.
_FOLLOWED = {
    "parcov": ("parcov_filename", "parameter_covariance"),
    "forecasts": ("predictions",),
    "par_sigma_range": (),
    "ies_enforce_bounds": (),
    "check_tplins": (),
    "tpl_force_decimal": (),
    "additional_ins_delimiters": (),
    "overdue_giveup_minutes": (),
}
_UNSUPPORTED = {
    "An ensemble is no prior: give its covariance with --parcov or --pilot-points.": (
        "ies_parameter_ensemble",
        "ies_par_en",
        "ies_parameter_csv",
        "ies_par_csv",
        "da_parameter_ensemble",
    ),
    "The noise comes from weights or standard_deviation only.": (
        *("obscov", "obscov_filename", "observation_covariance", "ies_observation_ensemble"),
        *("ies_obs_en", "ies_observation_csv", "ies_obs_csv", "da_observation_ensemble"),
        *("ies_weight_ensemble", "ies_weights_ensemble", "ies_weight_en", "ies_weights_en"),
        *("ies_phi_factor_file", "ies_phi_factors_file"),
    ),
    "All weighted observations are fitted.": ("ies_drop_conflicts",),
    "A tied parameter follows its parent beyond its own bounds.": ("enforce_tied_bounds",),
    "Decision variables would be sampled like any parameter.": ("opt_dec_var_groups",),
    "Cycles of assimilation are not supported.": (
        "da_parameter_cycle_table",
        "da_observation_cycle_table",
        "da_weight_cycle_table",
    ),
}
_NO = ("false", "f", "0", "")


class Options:
    """A case's options, by their main names."""

    def __init__(self, case: ControlFile, findings: Findings) -> None:
        self._case, rest = case.path, dict(case.options)
        self._given = {
            name: rest.pop(alias)
            for name, aliases in _FOLLOWED.items()
            for alias in (name, *aliases)
            if alias in rest
        }
        for reason, names in _UNSUPPORTED.items():
            for name in names:
                if (value := rest.pop(name, "")).lower() not in _NO:
                    findings.unsupported(name, f"{name}({value}) is not supported. {reason}")
        if rest:
            findings.assume(f"These options only steer PEST++ itself: {some(rest)}.")

    def text(self, name: str) -> str:
        """Return an option as it is written; empty if it is not."""
        return self._given.get(name, "").strip("\"'")

    def flag(self, name: str, default: bool) -> bool:
        """Return an option that is true or false."""
        return self.text(name).lower() not in _NO if self.text(name) else default

    def positive(self, name: str, default: float) -> float:
        """Return an option that is a positive number."""
        try:
            if (value := parse_number(self.text(name) or str(default))) > 0:
                return value
        except ValueError:
            pass
        raise InputError(f"{self._case}: {name} must be a positive number, not {self.text(name)}.")
