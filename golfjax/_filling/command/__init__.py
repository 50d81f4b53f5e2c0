"""The `golfjax` command."""
