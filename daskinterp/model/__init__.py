"""Fitting, the model and its store, nets and evaluation."""
