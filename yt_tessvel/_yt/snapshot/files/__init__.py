"""Readers of positions, velocities, masses and IDs that need no index from yt."""
