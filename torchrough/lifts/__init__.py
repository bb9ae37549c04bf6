"""The public lifts of a driver: signatures, log-signatures and branched signatures."""
