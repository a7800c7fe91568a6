"""What dispatchers, the controller and clients agree on about jobs."""

from edged.calls import quoted
from edged.errors import EdgedError

STATES = ("queued", "running", "succeeded", "failed", "cancelled")
ENDED = STATES[2:]
STATE_HEADER = "X-Edged-Job-State"  # It marks an answer that is the job, and not its result.
MAX_LISTED = 1000
MAX_WAIT = 300.0  # For a result, in one request.


def as_job_id(value: object) -> int:
    """JSON carries it as text, since it has more digits than JavaScript's numbers."""
    text = str(value).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) < 2**63):
        raise EdgedError(f"{quoted(text)} is not a job's id, which is up to 19 digits")
    return int(text)
