"""Rebinning fans and helices to 2-D scans, and to fewer views and bins."""
