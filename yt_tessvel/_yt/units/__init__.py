"""Quantities as users give them, the cosmology, and the frame that converts between them."""
