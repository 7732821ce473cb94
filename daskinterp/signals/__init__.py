"""Labelled arrays as (alpha, component, sample), with alignment and validation."""
