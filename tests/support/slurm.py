"""A private one-node SLURM: real daemons, on loopback, with their own ports, key and folder."""

import contextlib
import getpass
import re
import socket
import subprocess
import tempfile
from pathlib import Path

from support.launch import environment, need, run_python
from support.waiting import wait_for

CONFIGURATION = """\
ClusterName=local
# Open MPI names its shared memory by the job's id, so two of these clusters must not share ids.
FirstJobId={ports[0]}000
MaxJobId=67043328
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
TmpFS={folder}
MailProg=/bin/true
MpiDefault={mpi}
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=30
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16
PartitionName=debug Nodes=ALL Default=YES
"""
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY"}


class Slurm:
    """The client's side of the cluster. `env` is the environment that reaches it."""

    def __init__(self, folder, mpi):
        self.folder = folder
        self.mpi = mpi
        self.daemons = []
        self.env = environment(SLURM_CONF=str(folder / "slurm.conf"), SLURM_MPI_TYPE=mpi)

    def run(self, *command, check=True, cwd=None, **env):
        """Run one of SLURM's commands, and return the CompletedProcess."""
        done = subprocess.run(
            [str(word) for word in command],
            cwd=cwd,
            env={**self.env, **env},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def submit(self, script, *options, cwd=None, **env):
        """Submit a batch script, and return the job's id."""
        log = f"--output={self.folder}/job-%j.log"
        done = self.run("sbatch", "--parsable", log, *options, script, cwd=cwd, **env)
        return done.stdout.strip()

    def show(self, job):
        """What scontrol knows of a job, by field name."""
        return dict(re.findall(r"(\w+)=(\S*)", self.run("scontrol", "show", "job", job).stdout))

    def wait(self, job, timeout=180):
        """Wait for a job's last run to end, and return its exit code (128 + n for signal n)."""
        wait_for(lambda: self.show(job)["JobState"] in ENDED, timeout, lambda: self.log(job))
        code, signal = map(int, self.show(job)["ExitCode"].split(":"))
        return 128 + signal if signal else code

    def log(self, job):
        """What a job has printed so far."""
        path = self.folder / f"job-{job}.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def daemon_logs(self):
        return "\n".join(path.read_text() for path in self.folder.glob("*.out"))


@contextlib.contextmanager
def local_slurm():
    """Start munged, slurmctld and slurmd; on the way out cancel all jobs and stop them."""
    for program in ("munged", "mungekey", "slurmctld", "slurmd", "sbatch"):
        need(program)
    with contextlib.ExitStack() as stack:
        # Not pytest's folder: munged wants its socket in one that all may enter.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm", dir="/tmp")))
        folder.chmod(0o755)
        cluster = Slurm(folder, mpi_plugin())
        configure(cluster)
        munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(daemon(cluster, "munged", "-F", f"-S{folder}/munge.socket", *munge))
        wait_for((folder / "munge.socket").exists, explain=cluster.daemon_logs)
        stack.enter_context(daemon(cluster, "slurmctld", "-D"))
        stack.enter_context(daemon(cluster, "slurmd", "-D", "-N", "localhost"))
        wait_for(
            lambda: cluster.run("sinfo", "-h", "-o%T", check=False).stdout.strip() == "idle",
            explain=cluster.daemon_logs,
        )
        stack.callback(cancel_all_jobs, cluster)
        yield cluster


def configure(cluster):
    folder = cluster.folder
    for name in ("state", "spool"):
        (folder / name).mkdir()
    text = CONFIGURATION.format(
        folder=folder, ports=free_ports(2), user=getpass.getuser(), mpi=cluster.mpi
    )
    (folder / "slurm.conf").write_text(text)
    # Newer daemons load a cgroup plugin, which needs systemd, even if nothing uses it.
    if int(re.search(r"\d+", cluster.run("sinfo", "--version").stdout)[0]) >= 24:
        (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
    cluster.run("mungekey", "--create", f"--keyfile={folder}/munge.key")


def mpi_plugin():
    """The `srun --mpi` plugin that suits this environment's MPI library."""
    code = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    vendor = run_python(0, "-c", code + "print(MPI.get_vendor())").stdout
    return "pmix" if "Open MPI" in vendor else "pmi2"


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [held.getsockname()[1] for held in sockets]


@contextlib.contextmanager
def daemon(cluster, program, *arguments):
    with (cluster.folder / f"{program}.out").open("w") as log:
        process = subprocess.Popen(
            [need(program), *arguments],
            env=cluster.env,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    cluster.daemons.append(process)
    try:
        yield
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(20)
        process.kill()
        process.wait()


def cancel_all_jobs(cluster):
    cluster.run("scancel", "--partition=debug", check=False)
    wait_for(lambda: not cluster.run("squeue", "-h").stdout, explain=cluster.daemon_logs)
