"""What is found in a scene before it is modelled: seasons, jumps, skew and sizes."""
