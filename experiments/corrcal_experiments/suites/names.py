"""The suites' names, apart from their code so that `--help` loads none of it."""

SUITES = (
    *(f"figure-{number}" for number in range(1, 6)),
    "placements",
    "figure-6",
    "figure-7",
    "appendix",
    "comparison",
    "recovery",
    "robustness",
)
REPRODUCED = SUITES[:-1]  # what `run all` runs: a dozen random nights would take longer than all the rest
# The suites that make each table.
TABLES = {"table-1": ["figure-4"], "table-2": ["figure-4"], "table-3": ["figure-5", "placements"]}
TAKE_METHODS = ("comparison", "recovery", "robustness")  # a user's calibrator can join these
