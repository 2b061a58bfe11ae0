"""Changes to a traced function that suit it to XLA on one kind of device."""
