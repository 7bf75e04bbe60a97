"""Simulate data, and run studies of many fits: recovery, calibration and sensitivity."""
