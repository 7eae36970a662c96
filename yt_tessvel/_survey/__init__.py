"""Flows from surveys of radial velocities. Lengths are comoving Mpc/h, and speeds km/s."""
