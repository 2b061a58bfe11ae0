"""Changes to a traced kernel that suit it to XLA on one kind of device."""
