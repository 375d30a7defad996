"""Tables as people save them: delimited text, workbooks, numbers and dates."""
