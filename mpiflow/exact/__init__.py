"""The exact finisher and flow recovery."""
