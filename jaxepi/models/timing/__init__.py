"""What happens at set times or on conditions: actions, their order, and cycles."""
