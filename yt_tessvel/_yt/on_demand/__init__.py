"""Fields that yt evaluates when it needs them, and the pixels of its plots."""
