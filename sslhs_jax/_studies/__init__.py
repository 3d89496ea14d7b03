"""Ask and tell. Evaluations are kept in a ledger, from which a run can be rebuilt."""

from .storage import StudyFileError
from .study import Study

__all__ = ["Study", "StudyFileError"]
