"""GADGET and the codes that share its files: AREPO, GIZMO, SWIFT and others."""
