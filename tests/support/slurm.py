"""A private SLURM with its own ports, key and folder: one node on loopback, or the test hosts."""

import contextlib
import getpass
import re
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil

from support.launch import environment, is_open_mpi, need
from support.waiting import wait_for

CONFIGURATION = """\
ClusterName=local
# Open MPI names its shared memory by the job's id, so two of these clusters must not share ids.
FirstJobId={ports[0]}000
MaxJobId=67043328
SlurmctldHost={controller}
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
TmpFS={scratch}
MailProg=/bin/true
MpiDefault={mpi}
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=30
MaxStepCount=36
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
{nodes}
PartitionName=debug Nodes=ALL Default=YES GraceTime=600
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY"}


class Slurm:
    """The client's side of the cluster. `env` is the environment that reaches it."""

    def __init__(self, folder, hosts):
        self.folder, self.hosts = folder, hosts
        self.nodes = hosts.nodes if hosts else ["localhost"]
        self.mpi = "pmix" if is_open_mpi() else "pmi2"
        self.daemons = []
        self.env = environment(SLURM_CONF=str(folder / "slurm.conf"), SLURM_MPI_TYPE=self.mpi)

    def on(self, host, *command, cwd=None):
        """The command that runs another on a node, or for None on the controller's host."""
        if self.hosts is None:
            return [str(word) for word in command]
        return self.hosts.on(host or self.hosts.login, *command, cwd=cwd or self.folder)

    def run(self, *command, check=True, cwd=None, **env):
        """Run one of SLURM's commands, and return the CompletedProcess."""
        done = subprocess.run(
            self.on(None, *command, cwd=cwd),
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

    def cancel_all_jobs(self):
        """Return when no job is left. One that requeues itself meanwhile is cancelled again."""

        def none_left():
            self.run("scancel", f"--user={getpass.getuser()}", check=False)
            return not self.run("squeue", "-h").stdout

        wait_for(none_left, explain=self.daemon_logs)

    def daemon_logs(self):
        return "\n".join(path.read_text() for path in self.folder.glob("*.out"))


@contextlib.contextmanager
def local_slurm(hosts=None):
    """Start munged, slurmctld and slurmd; on the way out cancel all jobs and stop them."""
    for program in ("munged", "mungekey", "slurmctld", "slurmd", "sbatch"):
        need(program)
    with contextlib.ExitStack() as stack:
        # Not pytest's folder: munged wants its socket in one that all may enter.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm", dir="/tmp")))
        folder.chmod(0o755)
        cluster = Slurm(folder, hosts)
        configure(cluster)
        munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(daemon(cluster, "munged", "-F", f"-S{folder}/munge.socket", *munge))
        wait_for((folder / "munge.socket").exists, explain=cluster.daemon_logs)
        stack.enter_context(daemon(cluster, "slurmctld", "-D"))
        for node in cluster.nodes:
            stack.enter_context(daemon(cluster, "slurmd", "-D", "-N", node, host=node))
        wait_for(
            lambda: (
                cluster.run("sinfo", "-hpdebug", "-o%T", check=False).stdout.split() == ["idle"]
            ),
            explain=cluster.daemon_logs,
        )
        stack.callback(cluster.cancel_all_jobs)
        yield cluster


def configure(cluster):
    folder, hosts = cluster.folder, cluster.hosts
    for name in ("state", *(f"spool-{node}" for node in cluster.nodes)):
        (folder / name).mkdir()
    addresses = hosts.addresses if hosts else {"localhost": "127.0.0.1"}
    controller = hosts.login if hosts else "localhost"
    text = CONFIGURATION.format(
        folder=folder,
        scratch=hosts.local if hosts else folder,
        ports=free_ports(2),
        user=getpass.getuser(),
        mpi=cluster.mpi,
        controller=f"{controller}({addresses[controller]})",
        nodes="\n".join(f"NodeName={n} NodeAddr={addresses[n]} CPUs=16" for n in cluster.nodes),
    )
    (folder / "slurm.conf").write_text(text)
    # Newer daemons load a cgroup plugin, which needs systemd, even if nothing uses it.
    if int(re.search(r"\d+", cluster.run("sinfo", "--version").stdout)[0]) >= 24:
        (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
    cluster.run("mungekey", "--create", f"--keyfile={folder}/munge.key")


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [held.getsockname()[1] for held in sockets]


@contextlib.contextmanager
def daemon(cluster, program, *arguments, host=None):
    with (cluster.folder / f"{program}-{host}.out").open("w") as log:
        process = subprocess.Popen(
            cluster.on(host, need(program), *arguments),
            env=cluster.env,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    cluster.daemons.append(process)
    try:
        yield
    finally:
        # On a test host the daemon is behind nsenter, which passes on no signal.
        with contextlib.suppress(psutil.NoSuchProcess):
            started = psutil.Process(process.pid)
            while started.name() == "nsenter" and (children := started.children()):
                started = children[0]
            started.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(20)
        process.kill()
        process.wait()
