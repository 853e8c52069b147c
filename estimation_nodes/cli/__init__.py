"""The `estimation-nodes` command."""
