"""Running a problem: the loop, its campaign, the scheduler and the evaluators."""
