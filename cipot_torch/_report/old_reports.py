"""What a report lacks if an earlier release made it, or if it was rebuilt from its fields."""

from .contents import Citations, Contents
from .tables import when


def recover_citations(report: Contents) -> Citations:
    """Such a report has only its sentences to tell what they cite."""
    sentences = " ".join([report.advice, *report.cautions])
    times = [horizon["at"] for horizon in report.horizons]

    def is_cited(at: float) -> bool:
        spellings = (when(at, report.time_unit), f"{at:.4g} {report.time_unit}")  # once "1 years"
        return any(f"by {time}, in raw risk group" in sentences for time in spellings)

    return Citations(
        notes=[note for note in report.notes if note in report.advice],
        raw_groups_at=list(filter(is_cited, times)),
    )
