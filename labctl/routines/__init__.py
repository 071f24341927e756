"""Measurements that are not one tomography: sweeps, fringes and Bell tests. Each is a plan and an analysis."""
