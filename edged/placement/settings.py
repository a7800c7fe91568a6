"""`[deployed]` and the further keys of a deployed lambda, wherever they are written."""

import difflib
from dataclasses import dataclass

from edged.errors import EdgedError
from edged.files.settings import Section, as_text

TERMS = ("footprint", "warm", "needs", "start_up", "idle")
MAX_LABELS = 64
MAX_LABEL_LENGTH = 128
MAX_SIZE = 2**60
MAX_WARM = 65_536
LONGEST_START_UP = 86_400.0


@dataclass(frozen=True, slots=True)
class Capacity:
    """What a computer gives to deployed lambdas."""

    memory: int
    labels: frozenset[str] = frozenset()
    idle: float | None = None  # How long an unused instance stays. By default the scheme decides.


@dataclass(frozen=True, slots=True)
class Terms:
    """What a deployed lambda asks of the fleet."""

    footprint: int | None = None  # Of one instance. By default it is measured.
    warm: int = 0
    needs: frozenset[str] = frozenset()
    start_up: float = 0.0  # Of a simulated lambda.
    idle: float | None = None  # In place of the computer's.

    def problem(self, capacity: Capacity) -> str:
        """Why a computer cannot run the lambda, or nothing if it can."""
        if missing := self.needs - capacity.labels:
            return f"it needs the label {min(missing)!r} in deployed.labels"
        if (self.footprint or 0) > capacity.memory:
            return too_large(self.footprint or 0, capacity.memory)
        return ""


def too_large(footprint: int, memory: int) -> str:
    limit = f"deployed.memory is {megabytes(memory)}, which --memory overrides"
    return f"it holds {megabytes(footprint)}, and {limit}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB" if size >= 1e7 else f"{size / 1e6:.3g} MB"


def parse_capacity(section: Section) -> Capacity:
    section.allow("memory", "labels", "idle")
    return Capacity(
        memory=section.size("memory", positive=True, maximum=MAX_SIZE),
        labels=_labels(section, "labels"),
        idle=section.duration("idle", None, positive=True),
    )


def split_terms(section: Section) -> tuple[Terms, Section]:
    """A deployed lambda's terms, and the rest of its table, which is a computer's own lambda's."""
    terms = Terms(
        footprint=section.size("footprint", None, positive=True, maximum=MAX_SIZE),
        warm=section.integer("warm", 0, minimum=0, maximum=MAX_WARM),
        needs=_labels(section, "needs"),
        start_up=section.duration("start_up", 0.0, maximum=LONGEST_START_UP),
        idle=section.duration("idle", None, positive=True),
    )
    rest = {key: value for key, value in section.table.items() if key not in TERMS}
    for key in rest:  # Whoever reads the rest would not think of these.
        if meant := difflib.get_close_matches(key.lower(), TERMS, n=1, cutoff=0.8):
            raise section.error(f"unknown key; did you mean {meant[0]!r}?", key)
    return terms, Section(rest, section.file, section.path)


def _labels(section: Section, key: str) -> frozenset[str]:
    labels = frozenset(section.array(key, as_label, []))
    if len(labels) > MAX_LABELS:
        raise section.error(f"there are {len(labels)}, and the limit is {MAX_LABELS}", key)
    return labels


def as_label(value: object) -> str:
    label = as_text(value).strip()
    if not (0 < len(label) <= MAX_LABEL_LENGTH and label.isprintable()):
        raise EdgedError(f"a label is 1 to {MAX_LABEL_LENGTH} printable characters")
    return label
