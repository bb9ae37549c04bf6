"""One step of each method. A scheme is written once and serves every loop."""
