"""A whole run, by any method: its session, checkpoints, summary and result folder."""
