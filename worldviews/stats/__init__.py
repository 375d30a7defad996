"""Everything that is computed from a run's records: statistics, visits, and checks for a run that is stuck.

Begin with `statistics`, which adds the records to the running sums of `ledger`, and makes a summary of them.
"""
