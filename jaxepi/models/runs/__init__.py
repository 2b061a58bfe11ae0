"""What one deterministic run needs beside the model's equations."""
