"""Measuring what a bench file only claims."""
