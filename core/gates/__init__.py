"""A gate's verdict: is some level surely worse than the reference by more than a margin?"""

from core.gates.all_rows import growth_needed, of_all_rows
from core.gates.question import VERDICTS, Finding, Question, Verdict, Worse, check
from core.gates.window import of_window

__all__ = [
    "VERDICTS",
    "Finding",
    "Question",
    "Verdict",
    "Worse",
    "check",
    "growth_needed",
    "of_all_rows",
    "of_window",
]
