"""Settings that come from environment variables, and facts of the machine."""

import contextlib
import os
import platform
import re
from pathlib import Path

import platformdirs

from msrs_jax.errors import UserError, require_local

keeps_programs = False  # the commands turn it on: in a program of the user's own, our code may be patched


def flag(name: str, default: bool = False) -> bool:
    """Whether an on/off variable is on."""
    value = os.environ.get(name, "").strip().lower()
    return value not in ("0", "false", "no", "off") if value else default


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> int:
    """The machine's bytes, or the limit of a container or a Slurm job if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        own = Path(line.split(":", 2)[2].lstrip("/"))
        for group in (own, *own.parents):
            for name in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def processor() -> str:
    """Its name and, since a virtual machine's says little, its family and its widest instruction sets."""
    source = Path("/proc/cpuinfo")
    lines = source.read_text(errors="replace").split("\n\n")[0].splitlines() if source.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    flags = (facts.get("flags") or facts.get("Features", "")).split()
    notes = [f"{key} {facts[key]}" for key in ("cpu family", "model") if key in facts]
    notes += [x for x in ("avx2", "avx512f", "avx512_bf16", "amx_bf16", "asimd", "sve", "bf16") if x in flags]
    return facts.get("model name", platform.machine()) + (f" ({', '.join(notes)})" if notes else "")


def offline() -> bool:
    return flag("MSRS_OFFLINE")


def _folder(name: str, default: Path) -> Path:
    require_local(given := os.environ.get(name), name)
    return Path(given or default).expanduser()


def data_dir() -> Path:
    """Where downloads and prepared records go."""
    return _folder("MSRS_DATA_DIR", platformdirs.user_cache_path("msrs_jax"))


def cache_dir() -> Path:
    """Where compiled kernels and programs go. All of it can be rebuilt."""
    return _folder("MSRS_CACHE_DIR", platformdirs.user_cache_path("msrs_jax") / "compiled")


def copies_dir() -> Path:
    """Where the copies of what lies in buckets go."""
    return data_dir().absolute() / "buckets"


def as_typed(message: str) -> str:
    """With the addresses that the user knows, in place of their copies and of what a Path makes of them."""
    if "/buckets/" in message:
        with contextlib.suppress(UserError):  # the message may be about MSRS_DATA_DIR itself
            message = re.sub(rf"{re.escape(str(copies_dir()))}/\w+/", "gs://", message)
    return re.sub(r"\bgs:/(?!/)", "gs://", message)
