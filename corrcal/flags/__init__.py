"""Every rule that flags or warns.

A rule looks at arrays, returns a `Verdict`, and changes nothing. `record` adds verdicts to the flags. Each rule is one
of the tests in `statistics`, which sets how often chance may trigger it. In deep data even a harmless departure is
significant, so most rules also name the least departure that matters.
"""
