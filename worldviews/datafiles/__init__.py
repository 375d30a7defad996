"""Reads tables as people save them: delimited text and workbooks, with their numbers and dates.

`columns` is the way in. A file passes through these steps:

1. `options` validates the keys that say how to read it.
2. `text_column` or `workbook` splits it into rows, and `header` finds the wanted column among them.
3. `selection` leaves out the unwanted rows, among them those that `totals` finds.
4. `times` turns the cells into durations or arrival times. `numbers` and `dates` parse the cells, and
   `moments` and `rollover` deal with time zones and with clocks that come round.

Where a file can be read in two ways, the error names the key that would settle it.
"""
