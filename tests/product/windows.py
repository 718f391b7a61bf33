"""`python -m tests.product.windows FOLDER` learns and plays a policy under what Windows lacks and forbids."""

import os
import pkgutil
import signal
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import psutil

MISSING = {
    os: "fork killpg getuid geteuid getsid setsid getpgid sched_getaffinity nice sysconf uname O_DIRECTORY O_NOFOLLOW",
    signal: "SIGHUP SIGKILL SIGALRM SIGPIPE SIGUSR1 alarm setitimer pthread_kill pthread_sigmask",
}


def in_use(path):
    """Whether this process has the file open or mapped."""
    with open("/proc/self/maps") as maps:
        return path in maps.read() or path in {file.path for file in psutil.Process().open_files()}


def forbid(event, arguments):
    if event == "subprocess.Popen" and arguments[0] != sys.executable:
        raise FileNotFoundError(arguments[0])
    path = str(arguments[0]) if event in ("open", "os.remove", "os.rename") else ""
    if not path.startswith(os.environ["TMPDIR"]):
        return
    if event == "open" and arguments[1] is None and os.path.isdir(path) and "shutil" not in str(sys._getframe(1)):
        raise PermissionError(f"a folder cannot be opened: {path}")
    if event != "open" and in_use(path):
        raise PermissionError(f"in use: {path}")
    if set(path) & set('<>:"|?*'):
        raise OSError(f"not a file name: {path}")


def become_windows():
    for name in ("numba", "pyarrow.fs", "pyarrow.parquet", "scipy.stats", "typer", "threadpoolctl", "xxhash", "uuid"):
        import_module(name)  # these have real branches for Windows, which could not run here
    import_module("threadpoolctl").threadpool_info()  # finds the C library, in a way that only Linux has
    sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios", "ray"]))
    for module, names in MISSING.items():
        for name in names.split():
            delattr(module, name)
    system, sys.platform = sys.platform, "win32"
    import_module("storage.files")
    sys.platform = system
    read_text = Path.read_text
    Path.read_text = lambda path, *more, **options: read_text(
        Path("/missing") if path.parts[1:2] in [("proc",), ("sys",)] else path, *more, **options
    )
    psutil.Process.memory_info = lambda process: SimpleNamespace(rss=1, peak_wset=1)
    sys.addaudithook(forbid)


def main(run):
    become_windows()
    import basecamp_dist as bc
    from basecamp_dist.commands.app import app

    for module in pkgutil.walk_packages(bc.__path__, "basecamp_dist."):
        import_module(module.name)
    learn = "learn tiger --horizon 5 --method paper --window 1 --episodes 2000 --iterations 1 --keep-shards -q --json"
    for command in (f"{learn} --out {run}-2 --workers 2", f"{learn} --out {run} --workers 0", f"{learn} --out {run}-0"):
        with suppress(SystemExit):
            app(command.split())
    print(bc.load_policy(run).agent().reset())


if __name__ == "__main__":
    main(sys.argv[1])
