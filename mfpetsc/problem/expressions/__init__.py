"""Parse, evaluate and differentiate what users type."""
