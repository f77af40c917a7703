"""Options, the plan and its tasks: the only place that puts reading, fitting, judging and writing in order."""
