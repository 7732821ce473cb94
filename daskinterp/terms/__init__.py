"""The operators Q: what each computes on a block, the halo that it needs, and how it is written down."""
