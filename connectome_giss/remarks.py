"""Phrases in a scan's notes that a run's summary and the report look for."""

END_OF_GRID = "is at the end of the grid"
COLUMNS_PASSED_OVER = "passed over the columns"
EXTRA_REGIONS = "left out regions that the cohort lacks"
COPIES = "some regions have the same signal"
TASKS_JOINED = "joined different tasks"
RUN_LEFT_OUT = ": too few frames"
MOSTLY_CENSORED = "most of its frames"
LITTLE_FREEDOM = "few degrees of freedom"
UNLIKE_THE_COHORT = ", unlike most of the cohort"
OTHER_SPACE = "may be in another space"
OTHER_TR = "its header gives another TR"
SHORT_OF_LAM = "columns stopped short of lam"
NEAREST_DENSITY = "the nearest density to"
NOT_IN_REFERENCE = "nobody in the reference has some regions"


def of_a_fit(note: str) -> bool:
    """Whether a note is about how a scan was fitted, and not about how it was read."""
    phrases = (END_OF_GRID, SHORT_OF_LAM, NEAREST_DENSITY, NOT_IN_REFERENCE)
    return any(phrase in note for phrase in phrases)
