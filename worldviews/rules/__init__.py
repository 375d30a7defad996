"""The vocabulary, as passive tables: kinds of record, steps, keys and limits. Nothing here acts."""
