"""The master equation on a finite set of states: over time, and in the long run."""
