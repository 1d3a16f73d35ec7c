"""Building the table of patients."""
