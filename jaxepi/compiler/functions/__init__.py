"""Mathematical functions written as plain arithmetic, which vectorises and needs no library."""
