"""Phrases in a scan's notes that a run's summary and the report look for."""

END_OF_GRID = "is at the end of the grid"
COLUMNS_PASSED_OVER = "passed over the columns"
COPIES = "some regions have the same signal"
TASKS_JOINED = "joined different tasks"
RUN_LEFT_OUT = ": too few frames"
