"""Text to SymPy, SymPy to text and LaTeX, and the algebra that keeps formulas readable."""
