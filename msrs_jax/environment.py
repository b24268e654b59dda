"""Settings that come from environment variables."""

import os
from pathlib import Path

import platformdirs


def flag(name: str, default: bool = False) -> bool:
    """Whether an on/off variable is on."""
    value = os.environ.get(name, "").strip().lower()
    return value not in ("0", "false", "no", "off") if value else default


def offline() -> bool:
    return flag("MSRS_OFFLINE")


def data_dir() -> Path:
    """Where downloads and prepared records go."""
    return Path(os.environ.get("MSRS_DATA_DIR") or platformdirs.user_cache_dir("msrs_jax")).expanduser()


def cache_dir() -> Path:
    """Where compiled kernels and programs go. All of it can be rebuilt."""
    default = Path(platformdirs.user_cache_dir("msrs_jax")) / "compiled"
    return Path(os.environ.get("MSRS_CACHE_DIR") or default).expanduser()
