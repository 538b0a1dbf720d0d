"""Pages and summaries for people to read."""
