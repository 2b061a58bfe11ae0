"""What orbits do in the long run: periods, Lyapunov exponents and regimes."""
