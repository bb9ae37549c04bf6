"""Signatures and branched lifts of a driver's polygon."""
