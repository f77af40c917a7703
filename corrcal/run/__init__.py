"""The engine: the only place that puts reading, fitting, judging and writing in order.

plan → solve(block) → judge(window) → [refit(integration) → fit(span)] → phase reference → write
"""
