"""The default method: the conservative scheme, searched from coarse levels to fine."""
