"""From a few draws and some held-out cells to a calibrated variance for every gap."""
