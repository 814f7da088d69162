import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("set_up", "shown"),
    [
        ("", "hello\n"),
        ("logging.basicConfig(format='%(name)s: %(message)s')", "fes_mpi: hello\n"),
        ("logging.getLogger('fes_mpi').setLevel('WARNING')", ""),
        ("logging.getLogger('fes_mpi').addHandler(logging.NullHandler())", ""),
    ],
)
def test_a_message_is_shown_once_and_obeys_the_programs_logging(set_up, shown):
    code = f"import logging\n{set_up}\nfrom fes_mpi.core.messages import log\nlog.info('hello')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.stderr == shown
