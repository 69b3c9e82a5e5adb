"""Summaries, tables, LaTeX and figures, from a dataset."""
