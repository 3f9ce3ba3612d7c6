"""From the tables of a problem file to a validated, typed specification."""
