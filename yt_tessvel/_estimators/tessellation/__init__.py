"""The tessellation of all the particles, built and visited block by block."""
