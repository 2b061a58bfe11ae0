"""All that is settled about a sweep before any work."""
