"""What a report lacks if an earlier release made it, or if it was rebuilt from its fields."""

from .contents import Citations, Contents
from .tables import when


def recover_citations(report: Contents) -> Citations:
    """Such a report has only its sentences to tell what they cite."""
    sentences = " ".join([report.advice, *report.cautions])
    times = [horizon["at"] for horizon in report.horizons]
    return Citations(
        notes=[note for note in report.notes if note in report.advice],
        raw_groups_at=[
            at for at in times if f"by {when(at, report.time_unit)}, in raw risk group" in sentences
        ],
    )
