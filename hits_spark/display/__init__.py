"""Number formats, small counts, plots and pages, from plain values."""
