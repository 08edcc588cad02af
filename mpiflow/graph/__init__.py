"""Arcs as the user gave them, their integer scale, and the rank-local network."""
