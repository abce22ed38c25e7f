"""Fits that other libraries made, read by their attributes so that none is imported."""
