"""Confounds, censoring and filtering."""
