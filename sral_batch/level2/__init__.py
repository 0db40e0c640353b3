"""Level-2 sigma0: its calibration, its system bias, the offset to add, and how two processings differ."""
