"""From files and arrays to lazy datasets. This stage knows formats."""
