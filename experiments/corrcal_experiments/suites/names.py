"""The suites' names, apart from their code so that `--help` loads none of it."""

SUITES = (*(f"figure-{number}" for number in range(1, 8)), "appendix", "comparison")
TABLES = {"table-1": "figure-4", "table-2": "figure-4", "table-3": "figure-5"}  # the suite that makes each
