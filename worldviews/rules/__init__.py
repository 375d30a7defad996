"""Definitions that the model, the kernels and the tools all share.

- `records` lists the kinds of record that a run writes, such as `arrive` and `finish`.
- `steps` lists the steps that a simulation can take, in the order that docs/rules.md gives them.
- `fields` validates single values of a model, such as a count or a name.
- `limits` bounds the size of a model.
"""
