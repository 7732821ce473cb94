"""The id of a submitted job, among whatever else a site has `sbatch` or `qsub` print."""

import re

# The surest form comes first.
_FORMS = {
    "slurm": (r"Submitted batch job (\d+)(?: on cluster \S+)?", r"(\d+);\S+", r"(\d+)"),
    "pbs": (r"(\d+(?:\[\])?\.[A-Za-z][\w.-]*)", r"(\d+)"),
}


def job_ids(system: str, printed: str) -> list[str]:
    """Those on a line of their own. More than one means that it cannot be told."""
    for form in _FORMS[system]:
        if found := re.findall(rf"^\s*{form}\s*$", printed, re.MULTILINE):
            return list(dict.fromkeys(found))
    return []
