"""Maximum likelihood and its intervals, for any method."""
