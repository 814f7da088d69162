"""What `fes-mpi doctor` reports."""

import textwrap
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """A fact about the set-up, with advice if it could be better or a problem if runs will fail."""

    topic: str
    fact: str
    advice: str = ""
    problem: str = ""

    def __str__(self) -> str:
        state = "PROBLEM" if self.problem else "advice" if self.advice else "ok"
        head = f"{state:<8}{self.topic:<10}"
        indent = " " * len(head)
        remedy = textwrap.wrap(
            self.problem or self.advice,
            width=100,
            initial_indent=indent,
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        return "\n".join([head + self.fact, *remedy])
