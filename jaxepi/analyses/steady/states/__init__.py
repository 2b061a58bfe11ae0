"""The steady states at one parameter point, their stability, and which of them a run ends on."""
