"""Sizes beyond which a problem is refused at once. docs/limits.md explains them."""

import os

from jaxabm.errors import InputError

STATES = 1_000_000
ACTS = 64
CHILDREN = 64
STEPS = 100_000
CELLS = 200_000_000
AGENTS = 100_000_000
PATHS = 2_000
CHOICES_PER_PATH = 200
PROGRAM_SECONDS = 10
PROGRAM_FORMS = 200
LINKS = 100_000_000
ROWS = 2_000_000
FILE_BYTES = 500_000_000
CHAINS = 65_536
SWEEP_RUNS = 1_000
TABLEAU_ENTRIES = 4_000_000
RECORD_BYTES = 400_000_000

_ASSUMED_MEMORY = 8_000_000_000


def at_most(limit: int, size: float, what: str, advice: str = "") -> None:
    """Refuse a size above its limit."""
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is above the limit of {limit:,}. {advice}".strip())


def memory_bytes() -> int:
    """The machine's physical memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def in_bytes(size: float) -> str:
    """A byte count in words."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e3:,.1f} kB"
