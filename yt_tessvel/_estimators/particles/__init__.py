"""The particles: how they are read, kept in memory or in a scratch file, and found again."""
